"""Shared by the reader's tests: a plain log, and what reading a log gives."""

from dataclasses import replace

import numpy as np
import pandas as pd

from wtyd.data.present import memory_of
from wtyd.data.settings import LogSettings
from wtyd.data.store.prepare import open_store
from wtyd.data.window import Window


def shop(customers=40, rows=240):
    random = np.random.default_rng(4)
    log = pd.DataFrame(
        {
            "customer_id": random.integers(101, 101 + customers, rows),
            "date": (np.datetime64("2022-03-01") + random.integers(300, size=rows)).astype(str),
            "amount": random.integers(900, 9000, rows) / 100,
        }
    )
    return log.drop_duplicates(["customer_id", "date"]).sort_values("date").reset_index(drop=True)


PLAIN = shop()
ROWS = len(PLAIN)
NUMBERED = PLAIN.assign(order_id=range(5000, 5000 + ROWS))
EMAILS = "p" + PLAIN.customer_id.astype(str) + "@example.org"
EXTRA = pd.DataFrame({"customer_id": [101, 102, 999], "date": "2022-12-28", "amount": 77.0, "order_id": [1, 2, 3]})


class Read:
    def __init__(self, source, remembered=None, **settings):
        with open_store(source, replace(LogSettings.from_mapping(settings), remembered=remembered or {})) as store:
            block = store.block(0)
        self.memory = memory_of(store, Window.of(store, LogSettings()))
        self.counts = {rule: count for rule, count in store.reading["counts"].items() if count}
        self.columns, self.warnings, self.said = store.reading["columns"], store.warnings, " ".join(store.notes)
        self.ids, self.amounts = block.ids.to_pylist(), block.amounts
        amounts = np.zeros(len(block.times)) if block.amounts is None else np.nan_to_num(block.amounts.round(6), nan=-1)
        pieces = zip(*(np.split(each, block.offsets[1:-1]) for each in (block.times, amounts)), strict=True)
        self.histories = sorted((times.tolist(), spent.tolist()) for times, spent in pieces)


RIGHT = sorted(
    ((pd.to_datetime(rows.date) - pd.Timestamp(0)).dt.days.tolist(), rows.amount.tolist())
    for _, rows in PLAIN.groupby("customer_id")
)
