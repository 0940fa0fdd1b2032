"""From the orders of some customers to their histories."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.ends import checked_ends
from wtyd.data.settings import DAY, ENDED
from wtyd.data.store.partition import sort_key
from wtyd.data.store.refunds import dated_as_their_sales, net_totals
from wtyd.data.store.repeats import FILE, ORDER, TOTAL, counted_once
from wtyd.errors import WtydError

CHANGING = "changing "  # before the name of a covariate, among the counts


def merge_orders(
    part: pa.RecordBatch, resolution: int, from_table: Sequence[str], refunds_by_order: bool, refunds_by_customer: bool
) -> tuple[pa.Table | None, Counter[str]]:
    """Rows of the store for a part's customers, if any purchase is left, and counts of what happened.

    `part` has `customer_id`, `dates` (microseconds), maybe `amounts`, and covariates. Rows with a null date
    come from the customer table, and carry the covariates `from_table`.
    """
    counts: Counter[str] = Counter()
    profiles = part.filter(part["dates"].is_null()) if from_table else part[:0]
    orders = part.filter(part["dates"].is_valid()) if from_table else part
    counts["table_rows_unused"] = profiles.num_rows
    if not orders.num_rows:
        return None, counts

    orders = counted_once(_sorted(orders), counts)
    if refunds_by_order:
        orders = _sorted(dated_as_their_sales(orders))
    orders = orders.drop_columns([name for name in (ORDER, TOTAL, FILE) if name in orders.schema.names])
    ids = orders["customer_id"]
    times = orders["dates"].to_numpy() // resolution * resolution
    new_customer = np.append(True, pc.not_equal(ids[1:], ids[:-1]).to_numpy(zero_copy_only=False))
    new_period = new_customer | np.append(True, times[1:] != times[:-1])
    period = np.cumsum(new_period) - 1

    totals, bought = None, np.ones(orders.num_rows, bool)
    if "amounts" in orders.schema.names:
        amounts = orders["amounts"].to_numpy(zero_copy_only=False)
        bought = ~(amounts < 0)
        owners = np.cumsum(new_customer)[new_period] if refunds_by_customer else None
        totals = net_totals(amounts, period, owners, counts)
    if bought.all():
        heads = np.flatnonzero(new_period)  # the first row of each merged purchase
        firsts = np.flatnonzero(new_customer[heads])
    elif (purchases := np.flatnonzero(bought)).size:
        heads = purchases[_starts(period[purchases])]
        firsts = _starts(np.cumsum(new_customer)[heads])
        totals = None if totals is None else totals[period[heads]]
    else:
        return None, counts
    counts.update(merged_rows=int(np.count_nonzero(bought)) - heads.size, purchases=heads.size, customers=firsts.size)

    offsets = pa.array(np.append(firsts, heads.size), pa.int32())
    columns = {
        "customer_id": ids.take(heads[firsts]),
        "dates": pa.ListArray.from_arrays(offsets, pa.array(times[heads], pa.timestamp("us"))),
    }
    if totals is not None:
        columns["amounts"] = pa.ListArray.from_arrays(offsets, totals)
    if from_table:
        profile_of = _match(columns["customer_id"], profiles, counts)
    for name in orders.schema.names[len(columns) :]:
        if name in from_table:
            columns[name] = profiles[name].take(profile_of)
        elif name == ENDED:  # the latest on any of a customer's rows
            latest = np.fmax.reduceat(orders[name].to_numpy(zero_copy_only=False), np.flatnonzero(new_customer))
            columns[name] = pa.array(latest[np.cumsum(new_customer)[heads[firsts]] - 1])
        else:  # exports often fill a column on only one line of an order
            filled = np.flatnonzero(bought & orders[name].is_valid().to_numpy(zero_copy_only=False))
            row = pc.index_in(period[heads[firsts]], pa.array(period[filled]))
            columns[name] = orders[name].take(filled).take(row)
            _count_changing(name, orders[name].take(filled), np.cumsum(new_customer)[filled], counts)
    if ENDED in columns:
        first, last = (times[heads[places]] / DAY for places in (firsts, np.append(firsts[1:], heads.size) - 1))
        ends = np.round(columns[ENDED].to_numpy(zero_copy_only=False) * DAY) // resolution * resolution / DAY
        columns[ENDED] = checked_ends(ends, columns["customer_id"], first, last, counts)
    return pa.table(columns), counts


def _sorted(orders: pa.RecordBatch) -> pa.RecordBatch:
    """Sorted by every column, so that the order of the log's rows changes neither a sum nor a tie.

    One integer of customer and coarse time settles nearly all rows; only its ties need the slow sort.
    """
    elapsed = orders["dates"].to_numpy() - pc.min(orders["dates"]).as_py()
    ranks, row_bits = _ranks(orders["customer_id"]), len(orders).bit_length()
    time_bits = 63 - row_bits - int(ranks.max()).bit_length()
    key = ranks << time_bits | elapsed >> max(0, int(elapsed.max()).bit_length() - time_bits)
    # With the row in its low bits, a plain sort does the work of an argsort in a third of the time.
    key <<= row_bits
    key |= np.arange(len(key))
    key.sort()
    order = key & ((1 << row_bits) - 1)
    key >>= row_bits
    same = key[1:] == key[:-1]
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    columns = [key[tied], *orders.take(order[tied]).columns[1:]]
    ties = pa.record_batch(columns, names=[f"key{number}" for number in range(len(columns))])
    order[tied] = order[tied][pc.sort_indices(ties, [(name, "ascending") for name in ties.schema.names])]
    return orders.take(order)


def _ranks(ids: pa.Array) -> np.ndarray:
    """Small integers in the order of the ids."""
    if pa.types.is_integer(ids.type):
        low, high = pc.min_max(ids).as_py().values()
        if high - low < 2**27:
            return ids.to_numpy() - low
    distinct = ids.dictionary_encode()
    return pc.rank(sort_key(distinct.dictionary)).take(distinct.indices).to_numpy().astype(np.int64)


def _starts(labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))


def _count_changing(name: str, values: pa.Array, customers: np.ndarray, counts: Counter[str]) -> None:
    """The customers whose orders differ in a covariate."""
    differs = np.asarray(pc.not_equal(values[1:], values[:-1])) & (customers[1:] == customers[:-1])
    counts[CHANGING + name] = np.unique(customers[1:][differs]).size


def _match(customers: pa.Array, profiles: pa.RecordBatch, counts: Counter[str]) -> pa.Array:
    """Each customer's row of the customer table, or null."""
    ids = profiles["customer_id"]
    first = pc.index_in(ids, ids)
    for name, column in zip(profiles.schema.names, profiles.columns, strict=True):
        same = pc.coalesce(
            pc.equal(column, column.take(first)), pc.and_(column.is_null(), column.take(first).is_null())
        )
        if same.false_count:
            culprit = ids.filter(pc.invert(same))[0].as_py()
            what = "data.ended_column" if name == ENDED else repr(name)
            raise WtydError(f"The customer table gives customer {culprit!r} two values of {what}. Keep one row each.")
    rows = pc.index_in(customers, ids)
    counts["table_rows_unused"] = pc.is_in(ids, customers).false_count
    counts["not_in_table"] = rows.null_count
    return rows
