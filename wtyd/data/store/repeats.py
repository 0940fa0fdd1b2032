"""Counting once what an export repeats: an order's total on its lines, and rows that two files share."""

from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.data.settings import DAY

# Further columns of the stream. No covariate's name starts with a space.
ORDER = " order"  # what the rows of one order share
TOTAL = " total"  # present if the amount is the order's
FILE = " file"

_OVERLAP = 2 / 3  # of the rows in the dates that two files share; those of two shops agree only by chance


def counted_once(orders: pa.RecordBatch, counts: Counter[str]) -> pa.RecordBatch:
    """`orders` are whole customers, sorted."""
    names = orders.schema.names
    if FILE in names:
        orders = _without_copies(orders, counts)
    if TOTAL in names:
        amounts = orders["amounts"].to_numpy(zero_copy_only=False)
        keys = _keys(orders).assign(dates=lambda keys: keys["dates"] // DAY)
        again = keys.duplicated().to_numpy() & ~np.isnan(amounts) & np.asarray(orders[ORDER].is_valid())
        counts["repeated_totals"] = int(again.sum())
        # A repeated refund stays one, so that it cannot pass for a purchase of nothing.
        orders = orders.set_column(names.index("amounts"), "amounts", pa.array(np.where(again, 0, amounts)))
        orders = orders.filter(~(again & (amounts < 0)))
    return orders


def _keys(orders: pa.RecordBatch) -> pd.DataFrame:
    present = [name for name in ("customer_id", "amounts", ORDER) if name in orders.schema.names]
    labels = {name: orders[name].dictionary_encode(null_encoding="encode").indices.to_numpy() for name in present}
    return pd.DataFrame(labels | {"dates": orders["dates"].to_numpy()})


def _without_copies(orders: pa.RecordBatch, counts: Counter[str]) -> pa.RecordBatch:
    """Without the rows that an earlier file has too, if the two agree on most rows of the dates that they share."""
    files, times = orders[FILE].to_numpy(), orders["dates"].to_numpy()
    spans = pd.Series(times).groupby(files).agg(["min", "max"]).sort_values("min", kind="stable")
    starts, ends = np.sort(spans["min"]), np.sort(spans["max"])
    rows = np.flatnonzero(np.searchsorted(starts, times, "right") - np.searchsorted(ends, times) > 1)
    if not rows.size:
        return orders
    keys, files, times = _keys(orders.take(rows)), files[rows], times[rows]
    # Two equal lines in one file are two lines, and match two in another file.
    keys["nth"] = keys.groupby([*keys.columns, files], sort=False).cumcount()
    labels = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
    customers, nth = keys["customer_id"].to_numpy(), keys["nth"].to_numpy()
    seen, earlier, copies = np.zeros(rows.size, bool), np.zeros(rows.size, bool), np.zeros(orders.num_rows, bool)
    reach = starts[0] - 1
    for file, start, end in spans.itertuples():
        own = np.flatnonzero(files == file)
        twins = own[seen[labels[own]]]
        sides = own[times[own] <= reach], np.flatnonzero(earlier & (times >= start) & (times <= end))
        shared = least = min(map(len, sides))
        # Pages of a list by customer share all dates. Equal rows that also abound within a file prove nothing.
        if twins.size >= max(5, 4 * np.count_nonzero(nth[own])):
            least = min(np.isin(customers[one], customers[other]).sum() for one, other in (sides, sides[::-1]))
        earlier[own] = seen[labels[own]] = True
        if twins.size >= _OVERLAP * least:
            copies[rows[twins]], earlier[twins] = True, False
        elif twins.size >= shared / 100:
            counts["kept_twins"] += twins.size
        reach = max(reach, end)
    counts["overlapping_rows"] = int(copies.sum())
    return orders.filter(~copies)
