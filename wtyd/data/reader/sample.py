"""The first rows of a table, as evidence of what its columns mean."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader import columns
from wtyd.data.reader.cells import MISSING, BadCell, Converter, as_text, is_number
from wtyd.data.reader.dates import date_converter
from wtyd.data.reader.numbers import Numbers
from wtyd.data.reader.table import Table
from wtyd.data.reading import Reading
from wtyd.data.settings import DAY, LogSettings
from wtyd.errors import WtydError

ROWS = 8192
EMAIL = r"[^@\s]+@[^@\s]+\.[^@\s]+"
_MAX_COLUMNS = 500
_DATE_WORDS = r".*date.*|.*time.*|.*datum|fecha|data|day|dt|ts?|at|on|created|week"


class Sample:
    """Every view of a column is worked out when it is first asked for, so a plain log pays for none."""

    def __init__(
        self, table: Table, settings: LogSettings, rows: int = ROWS, only: Sequence[int] | None = None
    ) -> None:
        self.table, self.names, self._settings, self._rows = table, table.columns, settings, rows
        self.columns = list(range(len(self.names))[:_MAX_COLUMNS] if only is None else only)
        self._cells: dict[int, pa.Array] = {}
        self._batches = self._read(self.columns)
        self.size = sum(len(batch[self.columns[0]]) for batch in self._batches)
        self.is_whole = self.size < rows
        self.numbers, self.days, self.labels = cache(self._numbers), cache(self._days), cache(self._labels)
        self._heads = cache(self._head)

    def _read(self, wanted: list[int]) -> list[dict[int, pa.Array]]:
        batches, left = [], self._rows
        for arrays in self.table.batches(wanted, self._rows) if wanted else ():
            batches.append({column: cells[:left] for column, cells in zip(wanted, arrays, strict=True)})
            if (left := left - len(arrays[0])) <= 0:
                break
        return batches

    def text(self, column: int) -> pa.Array:
        """Null where blank."""
        if column not in self._cells:
            batches = self._batches if column in self.columns else self._read([column])
            self._cells[column] = pa.chunked_array([as_text(b[column]) for b in batches], pa.string()).combine_chunks()
        return self._cells[column]

    def _is_typed(self, column: int, test: Callable[[pa.DataType], bool]) -> bool:
        return column in self.columns and bool(self._batches) and all(test(b[column].type) for b in self._batches)

    def mostly(self, column: int, pattern: str, share: float = 0.8) -> bool:
        """Whether the first filled cells have this form, which is quick to tell."""
        cells, fits = self._heads(column), re.compile(pattern, re.DOTALL).fullmatch
        misses = itertools.islice(itertools.filterfalse(fits, cells), int((1 - share) * len(cells) + 1e-9), None)
        return bool(cells) and next(misses, None) is None

    def _head(self, column: int) -> list[str]:
        return list(itertools.filterfalse(re.compile(MISSING).fullmatch, self.text(column).drop_null()[:100].tolist()))

    def filled(self, column: int) -> float:
        return 1 - self.text(column).null_count / max(1, self.size)

    def _labels(self, *wanted: int) -> np.ndarray:
        """An integer for each combination of values in these columns; -1 if one is blank."""
        return combined(*(self.text(column).dictionary_encode().indices.fill_null(-1).to_numpy() for column in wanted))

    def day_labels(self, column: int) -> np.ndarray:
        days = self.days(column)
        return self.labels(column) if days is None else combined(days)

    def _numbers(self, column: int) -> np.ndarray | None:
        """NaN where blank; None if the column is not numbers."""
        if not self.mostly(column, r"[^\d@]{0,5}\d[\d.,'\s]*([eE][-+]?\d+)?[^\d@:]{0,5}"):
            return None
        decimal = "point" if self._is_typed(column, is_number) else self._settings.decimal
        return self._converted(
            column, [partial(Numbers, mark, "") for mark in dict.fromkeys((decimal, "point", "comma"))]
        )

    def _days(self, column: int) -> np.ndarray | None:
        """Days since 1970, NaN where blank; None if the column is not dates. Plain numbers need a date's name."""
        named = columns.mentions(self.names[column], _DATE_WORDS) or self._settings.date_column is not None
        spelled = (
            r".*\d.*[-/.\s].*\d{2}.*" if named else r"(\d+[-/.]\d+[-/.]\d+|.*[^\W\d]{3}.*\b\d{4}\b|\d+-\w{3}-\d\d).*"
        )
        if not self.mostly(column, spelled + r"|[\d.,]+" * named):
            return None
        settings = self._settings
        if self._is_typed(column, pa.types.is_temporal):
            settings = replace(settings, date_format=None, time_unit=None, timezone=None)
        orders = dict.fromkeys((settings.date_order, "mdy", "dmy"))
        converters = [partial(date_converter, replace(settings, date_order=order), Reading()) for order in orders]
        times = self._converted(column, converters)
        return None if times is None else np.floor(times / DAY)

    def _converted(self, column: int, converters: Sequence[Callable[[], Converter]]) -> np.ndarray | None:
        """By the first converter that can, without the few cells of a footer or a repeated header."""
        for make in converters:
            text = self.text(column)
            for _ in range(3):
                filled, converter = np.asarray(text.is_valid()), make()
                try:
                    converter.survey(cells := text.drop_null())
                    values = np.full(len(text), np.nan)
                    values[filled] = converter.convert(cells).cast(pa.float64(), safe=False)
                    return values
                except BadCell as bad:
                    if not re.match("is not a", bad.problem):
                        break
                    text = pc.if_else(pc.equal(text, str(bad.value)), None, text)
                except (WtydError, IndexError):
                    break
        return None


def combined(*labels: np.ndarray) -> np.ndarray:
    """One label for each combination of several, or -1 if one of them is -1 or NaN."""
    result = np.zeros(len(labels[0]), np.int64)
    for each in labels:
        codes = pd.factorize(each)[0] if each.dtype.kind == "f" else each
        blank = (result < 0) | (codes < 0)
        result = np.where(blank, -1, pd.factorize(result * (int(codes.max(initial=0)) + 2) + codes)[0])
    return result


def distinct(labels: np.ndarray) -> int:
    return len(pd.unique(labels[labels >= 0]))


def variety(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many different values each group has, indexed by its label. Blanks count for nothing."""
    pairs = combined(groups, values)
    first = np.unique(pairs, return_index=True)[1]
    return np.bincount(groups[first[pairs[first] >= 0]], minlength=groups.max(initial=0) + 1)


def regression(y: np.ndarray, x: np.ndarray, groups: np.ndarray | None = None) -> tuple[float, float]:
    """The slope of y on x within groups, and its standard error."""
    groups = np.zeros(len(y), np.int64) if groups is None else groups
    sizes = np.bincount(groups)
    y, x = (v - (np.bincount(groups, v) / sizes.clip(1))[groups] for v in (y, x))
    freedom = len(y) - np.count_nonzero(sizes) - 1
    if freedom < 2 or x @ x < 1e-9:
        return 0.5, np.inf
    slope = x @ y / (x @ x)
    return float(slope), float(np.sqrt(((y - slope * x) ** 2).sum() / freedom / (x @ x)))
