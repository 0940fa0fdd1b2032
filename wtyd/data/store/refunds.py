"""Taking refunds off the purchases that they undo."""

from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.data.store.repeats import ORDER

_ROUNDING = 1e-12  # of an order: a refund of 0.1 + 0.2 still cancels 0.3


def dated_as_their_sales(orders: pa.RecordBatch) -> pa.RecordBatch:
    """Give each refund the time of the last sale before it that has its customer and order number."""
    amounts, times = orders["amounts"].to_numpy(zero_copy_only=False), orders["dates"].to_numpy()
    customers, numbers = (orders[name].dictionary_encode().indices.fill_null(-1) for name in ("customer_id", ORDER))
    is_numbered = np.asarray(orders[ORDER].is_valid())
    sales = pd.Series(np.where((amounts > 0) & is_numbered, np.arange(len(times)), np.nan))
    latest = sales.groupby([customers.to_numpy(), numbers.to_numpy()], sort=False).ffill().to_numpy()
    is_tied = (amounts < 0) & ~np.isnan(latest)
    redated = times.copy()
    redated[is_tied] = times[latest[is_tied].astype(np.int64)]
    return orders.set_column(orders.schema.names.index("dates"), "dates", pa.array(redated))


def net_totals(
    amounts: np.ndarray, period: np.ndarray, customers: np.ndarray | None, counts: Counter[str]
) -> np.ndarray:
    """Each period's spend, less its refunds if it covers them; NaN where no amount is known.

    Given each period's customer, a refund also reaches back to their earlier periods, the latest first.
    """
    spent = np.bincount(period, np.fmax(amounts, 0))
    counts["cents_sold"] = round(100 * spent.sum())
    refunds = np.flatnonzero(amounts < 0)
    if refunds.size:
        refunded = np.bincount(period[refunds], -amounts[refunds], minlength=spent.size)
        if customers is None:
            is_covered = refunded <= spent * (1 + _ROUNDING)
            taken = np.where(is_covered, refunded, 0)
        else:
            is_covered = pd.Series(spent).groupby(customers).cumsum().to_numpy() > 0
            taken = _carried_back(spent, refunded, customers)
        netted = int(is_covered[period[refunds]].sum())
        counts.update(netted_refunds=netted, unmatched_refunds=refunds.size - netted)
        counts["cents_not_netted"] = round(100 * (refunded.sum() - taken.sum()))
        spent = np.where(spent - taken > spent * _ROUNDING, spent - taken, 0)
    if unknown := int(np.isnan(amounts).sum()):
        counts["no_amount"] = unknown
        spent[np.bincount(period, amounts >= 0) == 0] = np.nan
    return spent


def _carried_back(spent: np.ndarray, refunded: np.ndarray, customers: np.ndarray) -> np.ndarray:
    """What is taken off each period. Going back in time, what is still owed is a queue (Lindley's recursion)."""
    owners = customers[::-1]
    balance = pd.Series((refunded - spent)[::-1]).groupby(owners).cumsum()
    owed_after = balance - balance.groupby(owners).cummin().clip(upper=0)
    owed_before = owed_after.groupby(owners).shift(fill_value=0).to_numpy()[::-1]
    return np.minimum(spent, (owed_before + refunded).round(9))
