"""Running totals over a base that is scored a block at a time, with an even sample of it."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.inference.parallel import Columns
from wtyd.predict.business.acquisition import count_by_day
from wtyd.predict.customers.answers import value_column
from wtyd.predict.customers.outcomes import counted_repeats
from wtyd.predict.customers.segments import SEGMENTS
from wtyd.predict.fitted import Fitted

BEST = 10
BLOCKS_BETWEEN_RELEASES = 16  # of memory to the system, from which taking it back is slow
_BY_SEGMENT = ("expected_purchases", "clv", "value_at_risk", "actual_purchases", "actual_revenue")
_TOTALS = {
    "alive": "p_alive",
    "active": "p_active",
    "purchases": "expected_purchases",
    "variance": "variance",
    "log_likelihood": "log_likelihood",
    "unresolved": "unresolved",
    "revenue_variance": "revenue_variance",
}


class Totals:
    """Every `stride`-th customer goes into the sample."""

    def __init__(self, fitted: Fitted, stride: int) -> None:
        self.fitted, self.stride, self.rows = fitted, stride, 0
        self.totals: Any = Counter()  # of floats as well as counts
        self.daily = pd.Series(dtype=np.int64)
        self._digest = 0
        self._segments: dict[str, np.ndarray] = {}
        self._samples: list[Customers] = []
        self._rows: list[pa.Table] = []
        self._leaders: list[pa.Table] = []

    def add(self, customers: Customers, past: Histories, scores: Columns, table: pa.Table) -> None:
        chosen = (self.rows + np.arange(len(past))) % self.stride == 0
        self._samples.append(customers[chosen])
        self._rows.append(table.filter(chosen))
        self._leaders.append(_best(table))
        repeats = count_by_day(customers.times[counted_repeats(self.fitted, customers)])
        self.daily = self.daily.add(repeats, fill_value=0).astype(np.int64)
        if len(self._rows) % BLOCKS_BETWEEN_RELEASES == 0:  # the few rows kept would pin the free memory around them
            pa.default_memory_pool().release_unused()
        self._digest += _digest(customers, past)

        headcounts = customers.headcounts
        summed = {name: scores[column].numpy() for name, column in _TOTALS.items() if column in scores}
        if "clv" in table.column_names:
            summed["revenue"] = summed["purchases"] * table["expected_spend"].to_numpy()
            summed |= {name: table[name].to_numpy() for name in ("clv", "clv_unlimited") if name in table.column_names}
        self.totals.update({name: (headcounts * values).sum().item() for name, values in summed.items()})
        self.totals.update(
            customers=int(headcounts.sum()), repeat_customers=int(headcounts[past.frequency.numpy() > 0].sum())
        )
        self.rows += len(past)

        segment = pc.index_in(table["segment"], pa.array(SEGMENTS)).to_numpy()
        for name in ("customers", *_BY_SEGMENT):
            if name == "customers" or name in table.column_names:
                values = headcounts if name == "customers" else headcounts * table[name].to_numpy()
                self._segments[name] = self._segments.get(name, 0) + np.bincount(segment, values, len(SEGMENTS))

    def segments(self) -> dict[str, dict[str, float]]:
        """Each segment's customers, and its sums of some of their columns."""
        sums = pd.DataFrame(self._segments, index=SEGMENTS).astype({"customers": int})
        return sums.to_dict("index")

    def sample(self) -> tuple[Customers, pd.DataFrame]:
        return Customers.concatenate(self._samples), pa.concat_tables(self._rows).to_pandas()

    def best(self) -> pd.DataFrame:
        return _best(pa.concat_tables(self._leaders)).to_pandas()

    def fingerprint(self) -> str:
        return f"{self._digest % 2**64:016x}"


def _best(table: pa.Table) -> pa.Table:
    worth = value_column(table)
    return table.take(pc.select_k_unstable(table, BEST, [(worth, "descending"), ("customer_id", "ascending")]))


def _digest(customers: Customers, past: Histories) -> int:
    """A sum of hashes, so that neither the order of customers nor their ids matter."""
    holdout = (customers.tally(held_out=True), np.full(len(past), customers.window.holdout))
    rows = np.stack([past.frequency, past.recency, past.total_time, past.mean_log_gap, *holdout], axis=1)
    return int(
        pd.util.hash_pandas_object(pd.DataFrame(rows.astype(np.float32)), index=False).to_numpy()
        @ customers.headcounts.astype(np.uint64)
    )
