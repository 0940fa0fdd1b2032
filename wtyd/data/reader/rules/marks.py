"""Leaving out the rows that a column marks as no purchases, and the user's own data.keep and data.drop."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import as_text, matches
from wtyd.data.reader.columns import listing
from wtyd.data.reader.filters import folded
from wtyd.data.reader.log import Log
from wtyd.data.reader.numbers import are_negative
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.reader.rules.status_words import DATED, PLACEHOLDER_DATE, Verdict
from wtyd.data.reader.sample import Column, distinct
from wtyd.data.reader.table import Cells, Changed

BLANK = -1


class Mark(NamedTuple):
    columns: list[int]
    verdicts: Callable[[Cells], np.ndarray]  # for each row: why it is left out, 0 to keep it, or BLANK
    blank: int = 0  # the verdict on a blank cell
    is_shared: bool = False  # whether a blank cell takes the verdict of another line of its order


def mark_by_value(log: Log, column: Column, verdicts: Mapping[str, Verdict], is_shared: bool, dated: int = 0) -> Mark:
    """`dated` is the verdict on any date, since a part of the log may have dates that `verdicts` lacks."""
    values, codes = pa.array(list(verdicts), pa.string()), np.array([*verdicts.values(), 0], np.int8)
    signed = [each.position for each in (log.money, log.roles.get("quantity")) if each]

    def judge(cells: Cells) -> np.ndarray:
        text = as_text(cells[column.position])
        found = np.where(text.is_null(), BLANK, codes[pc.index_in(text, values).fill_null(-1)])
        if dated:
            is_date = pc.and_not(matches(text, DATED), matches(text, PLACEHOLDER_DATE))
            found[np.asarray(is_date.fill_null(False))] = dated
        for position in signed if (found == Verdict.REFUNDED).any() else ():
            found[(found == Verdict.REFUNDED) & are_negative(cells[position])] = 0  # these are netted instead
        return found

    return Mark([column.position, *signed], judge, is_shared=is_shared)


def leave_out(log: Log, mark: Mark, **_: Any) -> None:
    order = [log.order.position] if log.order else [log["customer"].position, log["date"].position]
    if mark.is_shared:
        mark = _spread(log, mark, order, lambda own: (own != BLANK) & (own != mark.blank), BLANK)
    if log.table.parts and log.order:  # a cancelled order stays so in an older export, but a failed one may get paid
        row = [*order, *(column.position for column in log.roles.values())]
        mark = _spread(log, mark, row, lambda own: np.isin(own, (Verdict.CANCELLED, Verdict.REFUNDED)), 0)

    def verdicts(cells: Cells) -> np.ndarray:
        own = mark.verdicts(cells)
        return np.where(own == BLANK, mark.blank, own)

    def purchases(cells: Cells) -> Cells:
        kept = pa.array(verdicts(cells) == 0)
        return {position: array.filter(kept) for position, array in cells.items()} if kept.false_count else cells

    counts = np.zeros(len(Verdict), np.int64)
    for cells in log.table.cells(mark.columns):
        counts += np.bincount(verdicts(cells), minlength=len(Verdict))
    for verdict in (np.flatnonzero(counts[1:]) + 1).tolist():
        log.reading.counts.update({Verdict(verdict).name.lower(): int(counts[verdict]), "rows": int(counts[verdict])})
    if counts[1:].any():
        log.table = Changed(log.table, mark.columns, purchases)


def _spread(log: Log, mark: Mark, key: list[int], gives: Callable[[np.ndarray], np.ndarray], takes: int) -> Mark:
    """The mark, after rows with the verdict `takes` have taken that of a row which `gives` and has the same `key`."""
    keys, given = [], []
    for cells in log.source.cells([*mark.columns, *key]):
        own = mark.verdicts(cells)
        keys.append(keys_of(cells, key, gives(own)))
        given.append(own[gives(own)])
    known, codes = pa.chunked_array(keys, pa.string()), np.concatenate([*given, [takes]])

    def judge(cells: Cells) -> np.ndarray:
        own = mark.verdicts(cells)
        own[own == takes] = codes[pc.index_in(keys_of(cells, key, own == takes), known, skip_nulls=True).fill_null(-1)]
        return own

    return mark._replace(columns=[*mark.columns, *key], verdicts=judge)


def keys_of(cells: Cells, key: Sequence[int], rows: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(*(as_text(cells[position].filter(rows)) for position in key), "\0")


def users_filters(log: Log) -> Findings:
    for setting in ("keep", "drop"):
        for name, values in getattr(log.settings, setting):
            column = log.column(name, f"data.{setting}")
            wanted = folded(pa.array([value or None for value in values], pa.string()))
            present = (pc.is_in(folded(cells), wanted).true_count for (cells,) in log.source.batches([column.position]))
            if values and not any(present):
                held = listing(column.text.drop_null().unique()[:8].to_pylist())
                yield Doubt(setting=setting, value=values[0], column=column, held=held)
            yield Proof(mark=_filter(log, column, wanted, keep=setting == "keep"))


def _filter(log: Log, column: Column, wanted: pa.Array, keep: bool) -> Mark:
    def judge(cells: Cells) -> np.ndarray:
        text = folded(cells[column.position])
        is_kept = np.asarray(pc.is_in(text, wanted)) == keep
        return np.where(text.is_null(), BLANK, np.where(is_kept, 0, Verdict.FILTERED))

    names_blank = wanted.null_count > 0
    is_shared = not names_blank and log.decided(f"{column} once an order", lambda: _is_filled_once(log, column))
    return Mark([column.position], judge, 0 if names_blank == keep else Verdict.FILTERED, is_shared)


def _is_filled_once(log: Log, column: Column) -> bool:
    """Whether it is filled on one line of each order."""
    if not log.order or (column.filled == 1 and log.sample.is_whole):
        return False
    orders = log.order.labels[(column.labels >= 0) & (log.order.labels >= 0)]
    return distinct(orders) >= 0.95 * orders.size
