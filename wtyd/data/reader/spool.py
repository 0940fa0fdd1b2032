"""Keeping what was slow to parse, so that further passes over it cost only a copy."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from wtyd.data.reader.table import Table, View

_HELD_BYTES = 64 << 20


class Spool:
    """Batches in memory while they are few, and then in files, none of which is left open."""

    def __init__(self, prefix: Path) -> None:
        self._prefix, self._bytes = prefix, 0
        self._batches: list[pa.RecordBatch | tuple[str, list[str]]] = []

    def add(self, batch: pa.RecordBatch) -> None:
        self._bytes += batch.get_total_buffer_size()
        if self._bytes <= _HELD_BYTES:
            self._batches.append(batch)
            return
        path = f"{self._prefix}-{len(self._batches)}.arrow"
        with pa.OSFile(path, "wb") as file, pa.ipc.new_file(file, batch.schema) as writer:
            writer.write_batch(batch)
        self._batches.append((path, batch.schema.names))

    def read(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        """A column that a batch lacks is null there."""
        for batch in self._batches:
            if isinstance(batch, tuple):
                path, held = batch
                fields = [place for place, name in enumerate(held) if name in names] or [0]
                with pa.OSFile(path) as file:
                    batch = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=fields)).get_batch(0)
            yield [batch[name] if name in batch.schema.names else pa.nulls(len(batch), pa.string()) for name in names]


class Spooled(View):
    """A table whose `columns` are read once, however often they are asked for."""

    def __init__(self, table: Table, columns: Sequence[int], prefix: Path) -> None:
        super().__init__(table)
        self._spool, self._held = Spool(prefix), sorted(set(columns))
        for arrays in table.batches(self._held):
            self._spool.add(pa.record_batch(arrays, names=list(map(str, self._held))))

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        if set(columns) <= set(self._held):
            return self._spool.read(list(map(str, columns)))
        return self._table.batches(columns, limit)
