"""The column of `data.ended_column`: the dates on which customers are known to have left."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import BadCell, Converter, is_text, without_markers
from wtyd.data.settings import DAY
from wtyd.errors import WtydError

_FIX = "Correct it, or leave it blank for a customer who has not left (data.ended_column)."


class Ends:
    """Converts to float64 days since 1970. A blank is null; any other cell must be a date."""

    def __init__(self, dates: Converter) -> None:
        self._dates = dates

    def survey(self, cells: pa.Array) -> None:
        if len(filled := _blank_as_null(cells).drop_null()):
            try:
                self._dates.survey(filled)
            except BadCell as bad:
                raise _reworded(bad) from None

    def convert(self, cells: pa.Array) -> pa.Array:
        cells, days = _blank_as_null(cells), np.full(len(cells), np.nan)
        if len(filled := cells.drop_null()):
            try:
                times = self._dates.convert(filled).to_numpy(zero_copy_only=False)
            except BadCell as bad:
                raise _reworded(bad) from None
            days[np.asarray(cells.is_valid())] = times / DAY
        return pa.array(days, from_pandas=True)


def checked_ends(
    ends: np.ndarray, ids: pa.Array, first: np.ndarray, last: np.ndarray, counts: Counter[str]
) -> pa.Array:
    """Each customer's end for the store, given the days of their `first` and `last` purchase. NaN is no end."""
    # An end often has no time of day, so one on the day of the first purchase is not before it.
    if (early := ends < np.floor(first)).any():
        more = f", as do {early.sum() - 1:,} more" if early.sum() > 1 else ""
        raise WtydError(f"Customer {ids[int(early.argmax())].as_py()!r} ends before their first purchase{more}. {_FIX}")
    counts.update(ended=int(np.isfinite(ends).sum()), came_back=int((np.floor(last) > ends).sum()))
    return pa.array(ends, from_pandas=True)


def _blank_as_null(cells: pa.Array) -> pa.Array:
    if is_text(cells):
        return without_markers(cells)
    return pc.if_else(pc.is_nan(cells), None, cells) if pa.types.is_floating(cells.type) else cells


def _reworded(bad: BadCell) -> BadCell:
    """The log's other dates were readable, so the settings for dates are not the fix."""
    is_unreadable = bad.problem.startswith(("is not a date", "is a plain number"))
    return BadCell(bad.value, f"is not a date. {_FIX}") if is_unreadable else bad
