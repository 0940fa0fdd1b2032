"""Rows that arrive as a stream, put by in a scratch file. The reader passes over a log several times."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from wtyd.data.reader.parquet import ParquetTable
from wtyd.data.reader.table import BATCH_ROWS, Table, numbered
from wtyd.data.threads import map_ahead

_GROUP_BYTES = 32 << 20  # of a wide table's rows, in memory at once


class Snapshot(Table):
    """The `stream` has at least one batch. It is not touched until rows are asked for."""

    typed = True

    def __init__(self, name: str, columns: list[str], stream: Iterable[pa.RecordBatch], scratch: Path) -> None:
        self.name, self.columns, self._stream, self._scratch = name, columns, stream, scratch

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        return self._saved.batches(columns, limit)

    def has_negatives(self, column: int) -> bool:
        return self._saved.has_negatives(column)

    def value_counts(self, column: int) -> Counter[str | None]:
        return self._saved.value_counts(column)

    @cached_property
    def _saved(self) -> ParquetTable:
        groups = _grouped(batch.rename_columns(numbered(batch.num_columns)) for batch in self._stream)
        first = next(groups)
        with self._scratch.open("wb") as file, pq.ParquetWriter(file, first.schema, use_dictionary=False) as writer:
            writer.write_table(first)
            for _ in map_ahead(writer.write_table, groups, threads=1):
                pass
        return ParquetTable(self._scratch)


def _grouped(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    held, rows, size = [], 0, 0
    for batch in batches:
        held.append(batch)
        rows, size = rows + batch.num_rows, size + batch.nbytes
        if rows >= BATCH_ROWS or size >= _GROUP_BYTES:
            yield pa.Table.from_batches(held)
            held, rows, size = [], 0, 0
    if held:
        yield pa.Table.from_batches(held)


def in_zone(batch: pa.RecordBatch, zone: str) -> pa.RecordBatch:
    """With the same instants, on the clock of `zone`. Times that have no zone stay as they are."""
    columns = [c.cast(pa.timestamp(c.type.unit, zone)) if getattr(c.type, "tz", None) else c for c in batch.columns]
    return pa.record_batch(columns, names=batch.schema.names)


def is_zone(name: str) -> bool:
    try:
        pc.local_timestamp(pa.array([0], pa.timestamp("s", name)))
    except pa.ArrowInvalid:
        return False
    return True
