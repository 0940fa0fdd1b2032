"""What every kind of source offers, and sources that are already in memory."""

import decimal
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.data.reader.cells import as_text, plain
from wtyd.data.reader.numbers import are_negative
from wtyd.data.store.spool import Spool

BATCH_ROWS = 1 << 18
PART = -1
HEADER_ROWS = 100  # how far down a header is looked for
MAX_COLUMNS = 20_000

Cells = dict[int, pa.Array]  # a batch of rows, by the position of each column
IsHeader = Callable[[Sequence[str]], bool]


class Table(Protocol):
    name: str  # for messages
    columns: list[str]
    typed: bool  # whether text in it is meant as text, and never as a number
    parts: Sequence[str] = ()  # if it joins several exports; the column `PART` then numbers them
    uniform: bool = True  # whether a column has one type in all batches

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        """With a `limit`, the caller wants only about that many of the first rows."""
        ...

    def cells(self, columns: Iterable[int], limit: int | None = None) -> Iterator[Cells]:
        wanted = list(dict.fromkeys(columns))
        return (dict(zip(wanted, arrays, strict=True)) for arrays in self.batches(wanted, limit))

    def locate(self, column: int, value: object) -> str:
        """Where the value first appears, such as "line 12"."""
        return f"row {row_of(self, column, value):,}"

    def has_negatives(self, column: int) -> bool:
        return any(are_negative(cells).any() for (cells,) in self.batches([column]))

    def value_counts(self, column: int) -> Counter[str | None]:
        """The rows with each value as text, where None is blank."""
        return counted(cells for (cells,) in self.batches([column]))


class View(Table):
    """A table that changes how another one's rows are read."""

    def __init__(self, table: Table) -> None:
        self._table, self.name, self.columns = table, table.name, table.columns
        self.typed, self.parts, self.uniform = table.typed, table.parts, table.uniform

    def locate(self, column: int, value: object) -> str:
        return self._table.locate(column, value)


class Changed(View):
    """A table whose every batch passes through `change`, which looks at the columns `needed`."""

    def __init__(self, table: Table, needed: Sequence[int], change: Callable[[Cells], Cells]) -> None:
        super().__init__(table)
        self._needed, self._change = needed, change

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        for cells in map(self._change, self._table.cells([*columns, *self._needed], limit)):
            yield [cells[column] for column in columns]


class Spooled(View):
    """A table whose `columns` are parsed once, however often they are asked for."""

    def __init__(self, table: Table, columns: Sequence[int], prefix: Path) -> None:
        super().__init__(table)
        self._spools = {
            column: Spool(prefix.with_name(f"{prefix.name}{column}"), 1 / len(set(columns))) for column in columns
        }
        for arrays in table.batches(list(self._spools)):
            for spool, cells in zip(self._spools.values(), arrays, strict=True):
                spool.add(pa.record_batch({"cells": cells}))

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        if not set(columns) <= set(self._spools):
            return self._table.batches(columns, limit)
        spools = [self._spools[column] for column in columns]
        return ([spool[number][0] for spool in spools] for number in range(len(spools[0])))


def counted(batches: Iterable[pa.Array]) -> Counter[str | None]:
    counts: Counter[str | None] = Counter()
    for cells in batches:
        values, sizes = (as_text(cells) if pa.types.is_nested(cells.type) else cells).value_counts().flatten()
        for value, size in zip(as_text(plain(values)).to_pylist(), sizes.to_pylist(), strict=True):
            counts[value] += size
    return counts


def find_header(rows: Sequence[Sequence[str]], is_header: IsHeader) -> int | None:
    return next((number for number, row in enumerate(rows[:HEADER_ROWS]) if is_header(row)), None)


def first_full_row(rows: Sequence[Sequence[str]]) -> int:
    """The first row below any titles, which fill fewer cells than the table does."""
    filled = [sum(map(bool, row)) for row in rows[:HEADER_ROWS]]
    usual = max(set(filled) - {0}, key=lambda count: (filled.count(count), count), default=0)
    return next((number for number, count in enumerate(filled) if count >= min(usual, 2)), 0)


def numbered(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]


def row_of(table: Table, column: int, value: object) -> int:
    """The position from 1 of the first cell that holds `value`."""
    passed = 0
    for (cells,) in table.batches([column]):
        for position, cell in enumerate(cells.to_pylist(), passed + 1):
            if str(cell).strip() == str(value).strip():
                return position
        passed += len(cells)
    return passed


def from_objects(cells: Sequence[Any]) -> pa.Array:
    """Python values of any mix of types: numbers if they all are, else text."""
    values = [None if cell is None or cell is pd.NA or cell is pd.NaT else cell for cell in cells]
    if all(cell is None or type(cell) in (int, float, decimal.Decimal) for cell in values):
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array([spell(cell) or None for cell in values], pa.string())


def spell(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None or (np.isscalar(cell) and cell != cell) else str(cell).strip()


class MemoryTable(Table):
    """A pandas DataFrame or an Arrow table. Only the columns asked for are converted."""

    typed = True

    def __init__(self, data: pd.DataFrame | pa.Table, name: str) -> None:
        if isinstance(data, pd.DataFrame) and (levels := set(data.index.names) - {None, *data.columns}):
            data = data.reset_index([level for level in data.index.names if level in levels])
        self.name, self._data = name, data
        self.columns = [str(n) for n in (data.column_names if isinstance(data, pa.Table) else data.columns)]
        self._converted: dict[int, pa.Array] = {}

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        if limit is not None:
            head = self._data.slice(0, limit) if isinstance(self._data, pa.Table) else self._data.iloc[:limit]
            yield from MemoryTable(head, self.name).batches(columns)
            return
        table = pa.table([self._column(column) for column in columns], names=numbered(len(columns)))
        for start in range(0, table.num_rows, BATCH_ROWS):
            yield [plain(cells.combine_chunks()) for cells in table.slice(start, BATCH_ROWS).columns]

    def _column(self, column: int) -> pa.Array:
        if isinstance(self._data, pa.Table):
            return self._data.column(column)
        if column not in self._converted:
            self._converted[column] = from_series(self._data.iloc[:, column])
        return self._converted[column]


def from_series(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(getattr(series.dtype, "categories", series).dtype, pd.IntervalDtype):  # bands, as pd.cut makes them
        series = series.astype("string")
    try:
        cells = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return from_objects(series.tolist())
    # Arrow would force loose dates and datetimes into the type and the zone of the first.
    if series.dtype == object and pa.types.is_temporal(cells.type) and not _all_dates(series, cells):
        return from_objects(series.tolist())
    return cells


def _all_dates(series: pd.Series, cells: pa.Array) -> bool:
    return bool(pa.types.is_date(cells.type) and len(set(map(type, series.dropna()))) == 1)
