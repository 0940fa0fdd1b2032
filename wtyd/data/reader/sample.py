"""The first rows of a table, as evidence of what its columns mean."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader import columns
from wtyd.data.reader.cells import MISSING, BadCell, Converter, as_text, is_number
from wtyd.data.reader.dates import date_converter
from wtyd.data.reader.numbers import Numbers, without_percent
from wtyd.data.reader.table import Table
from wtyd.data.reading import Reading
from wtyd.data.settings import DAY, LogSettings
from wtyd.errors import WtydError

ROWS = 8192
EMAIL = r"[^@\s]+@[^@\s]+\.[^@\s]+"
_LONG_ROWS = 1 << 20  # a large log starts with hardly any repeat purchases
_MAX_COLUMNS = 500
_DATE_WORDS = r".*date.*|.*time.*|.*datum|fecha|data|day|dt|ts?|at|on|created|week"
_NUMBER = r"[^\d@]{0,5}\d[\d.,'\s]*([eE][-+]?\d+)?[^\d@:]{0,5}"
_PLAIN_DATE = r"(\d+[-/.]\d+[-/.]\d+|.*[^\W\d]{3}.*\b\d{4}\b|\d+-\w{3}-\d\d).*"
_POSSIBLE_DATE = r".*\d.*[-/.\s].*\d{2}.*|[\d.,]+"


class Sample:
    def __init__(
        self, table: Table, settings: LogSettings, rows: int = ROWS, only: Sequence[int] | None = None
    ) -> None:
        self._table, self._settings, self._rows = table, settings, rows
        self._columns: dict[int, Column] = {}
        self._is_order: pa.Array | None = None
        self.columns = self._read(list(range(len(table.columns))[:_MAX_COLUMNS] if only is None else only))
        self.is_whole = all(column.size < rows for column in self.columns)
        if only is None:
            self._leave_out_undated_rows()

    def _leave_out_undated_rows(self) -> None:
        """Blank rows and a footer of totals are no evidence."""
        names, given = self._table.columns, self._settings.date_column
        found = columns.named(names, given) if given else columns.usual(names, "date")
        if not found or (dates := self[found[0]]).filled == 1:
            return
        if 2 * dates.filled > max(column.filled for column in self.columns):  # or it may not be the purchases' date
            self._is_order = dates.text.is_valid()
            self._columns = {position: column.only(self._is_order) for position, column in self._columns.items()}
            self.columns = [self._columns[column.position] for column in self.columns]

    def __getitem__(self, position: int) -> "Column":
        return self._columns.get(position) or self._read([position])[0]

    def longer(self, *wanted: "Column") -> list["Column"]:
        """The same columns with many more rows, if the table has more."""
        if self.is_whole:
            return list(wanted)
        return Sample(self._table, self._settings, _LONG_ROWS, [column.position for column in wanted]).columns

    def _read(self, positions: list[int]) -> list["Column"]:
        batches, left = [], self._rows
        for arrays in self._table.batches(positions, self._rows) if positions else ():
            batches.append([cells[:left] for cells in arrays])
            if (left := left - len(arrays[0])) <= 0:
                break
        for index, position in enumerate(positions):
            cells = [batch[index] for batch in batches]
            column = Column(position, self._table.columns[position], cells, self._settings)
            self._columns[position] = column if self._is_order is None else column.only(self._is_order)
        return [self._columns[position] for position in positions]


class Column:
    """Each view of the cells is worked out when it is first asked for, so a plain log pays for none."""

    def __init__(self, position: int, name: str, batches: list[pa.Array], settings: LogSettings) -> None:
        self.position, self.name, self.size = position, name, sum(map(len, batches))
        self._batches, self._settings = batches, settings

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return repr(self.name)

    def __reduce__(self) -> tuple[object, ...]:
        """A decision that names this column is sent to other machines without the cells."""
        return Column, (self.position, self.name, [], self._settings)

    def only(self, rows: pa.Array) -> "Column":
        starts = itertools.accumulate(map(len, self._batches), initial=0)
        batches = [
            cells.filter(rows.slice(start, len(cells))) for cells, start in zip(self._batches, starts, strict=False)
        ]
        return Column(self.position, self.name, batches, self._settings)

    def mentions(self, pattern: str) -> bool:
        return columns.mentions(self.name, pattern)

    def mostly(self, pattern: str, share: float = 0.8) -> bool:
        """Whether the first filled cells have this form, which is quick to tell."""
        misses = itertools.filterfalse(re.compile(pattern, re.DOTALL).fullmatch, self._head)
        too_many = itertools.islice(misses, int((1 - share) * len(self._head) + 1e-9), None)
        return bool(self._head) and next(too_many, None) is None

    @cached_property
    def _head(self) -> list[str]:
        return list(itertools.filterfalse(re.compile(MISSING).fullmatch, self.text.drop_null()[:100].tolist()))

    @cached_property
    def text(self) -> pa.Array:
        """Null where blank."""
        return pa.chunked_array(map(as_text, self._batches), pa.string()).combine_chunks()

    @property
    def filled(self) -> float:
        return 1 - self.text.null_count / max(1, self.size)

    @cached_property
    def labels(self) -> np.ndarray:
        """An integer for each different value; -1 where blank."""
        return self.text.dictionary_encode().indices.fill_null(-1).to_numpy().astype(np.int64)

    @cached_property
    def day_labels(self) -> np.ndarray:
        return self.labels if self.days is None else combined(self.days)

    @cached_property
    def has_numbers(self) -> bool:
        return not np.isnan(self.numbers).all()

    @cached_property
    def numbers(self) -> np.ndarray:
        """NaN where blank, and everywhere if the column is not numbers."""
        decimal = "point" if self._is_typed(is_number) else self._settings.decimal
        converters = [partial(Numbers, mark, "") for mark in dict.fromkeys((decimal, "point", "comma"))]
        values = self._converted(without_percent(self.text), converters) if self.mostly(_NUMBER) else None
        return np.full(self.size, np.nan) if values is None else values

    @cached_property
    def days(self) -> np.ndarray | None:
        """Days since 1970, NaN where blank; None if the column is not dates. Plain numbers need a date's name."""
        settings = self._settings
        if not self.mostly(_POSSIBLE_DATE if self.mentions(_DATE_WORDS) or settings.date_column else _PLAIN_DATE):
            return None
        if self._is_typed(pa.types.is_temporal):
            settings = replace(settings, date_format=None, time_unit=None, timezone=None)
        orders = dict.fromkeys((settings.date_order, "mdy", "dmy"))
        converters = [partial(date_converter, replace(settings, date_order=order), Reading()) for order in orders]
        times = self._converted(self.text, converters)
        return None if times is None else np.floor(times / DAY)

    def _is_typed(self, test: Callable[[pa.DataType], bool]) -> bool:
        return bool(self._batches) and all(test(cells.type) for cells in self._batches)

    def _converted(self, written: pa.Array, converters: Sequence[Callable[[], Converter]]) -> np.ndarray | None:
        """By the first converter that can, without the few cells of a footer or a repeated header."""
        for make in converters:
            text = written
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
