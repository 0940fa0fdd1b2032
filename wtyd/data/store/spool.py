"""Batches of rows put by for later: in memory while they are few, and then in files, none of which stays open."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

HELD_BYTES = 32 << 20


class _Stored(NamedTuple):
    path: Path
    start: int
    size: int
    schema: pa.Schema


class Spool:
    def __init__(self, prefix: Path, share: float = 1) -> None:
        """It may hold a `share` of HELD_BYTES."""
        self._prefix, self._room = prefix, HELD_BYTES * share
        self._batches: list[pa.RecordBatch | _Stored] = []

    @property
    def spilled(self) -> bool:
        return self._room < 0

    def __len__(self) -> int:
        return len(self._batches)

    def add(self, *batches: pa.RecordBatch) -> Sequence[int]:
        """Return their numbers. Batches that are added together share a file."""
        first = len(self)
        self._room -= sum(batch.nbytes for batch in batches)
        if not self.spilled:
            self._batches += batches
            return range(first, len(self))
        path = self._prefix.with_name(f"{self._prefix.name}-{first}")
        with pa.OSFile(str(path), "wb") as file, pa.ipc.new_stream(file, batches[0].schema) as writer:
            writer.write_batch(batches[0][:0])  # which puts the schema out of the way
            for batch in batches:
                start = file.tell()
                writer.write_batch(batch)
                self._batches.append(_Stored(path, start, file.tell() - start, batch.schema))
        return range(first, len(self))

    def __getitem__(self, number: int) -> pa.RecordBatch:
        if not isinstance(batch := self._batches[number], _Stored):
            return batch
        with pa.OSFile(str(batch.path)) as file:  # not mapped, since a mapping counts against memory caps
            file.seek(batch.start)
            return pa.ipc.read_record_batch(file.read_buffer(batch.size), batch.schema)

    def pop(self, number: int) -> pa.RecordBatch:
        """A batch that was added by itself, for the last time."""
        batch, held = self[number], self._batches[number]
        self._batches[number] = None
        if isinstance(held, _Stored):
            held.path.unlink()
        return batch
