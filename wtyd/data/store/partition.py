"""Splitting more rows than fit in memory into parts that hold whole customers, in id order.

This is the first half of a sample sort; the caller sorts each part. On 20 million orders the two take
about a third of the processor time of DuckDB's external ORDER BY, and a small log never touches the disk.
"""

import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.store.spool import Spool
from wtyd.data.threads import map_ahead
from wtyd.scratch import scratch_folder

PART_ROWS = 400_000
_SAMPLES_PER_PART = 100


def sort_key(ids: pa.Array) -> pa.Array:
    """Text ids sort by length first, which is the order of their integer twins."""
    if not pa.types.is_string(ids.type):
        return ids
    length = pc.ascii_lpad(pc.binary_length(ids).cast(pa.string()), 4, "0")
    return pc.binary_join_element_wise(length, ids, "")


def by_customer(batches: Iterable[pa.RecordBatch]) -> Generator[pa.RecordBatch, None, None]:
    """Regroup rows, whose first column is the id, into unsorted parts that cover ascending ranges of ids.

    All of `batches` is consumed before the first part appears.
    """
    runs = _runs(batches)
    head = list(itertools.islice(runs, 2))
    if len(head) < 2:
        yield from head
        return
    with scratch_folder() as folder:
        spool = Spool(Path(folder, "spool"))
        splitters = _spool(itertools.chain((head.pop(0) for _ in range(2)), runs), spool)
        dealt = Spool(Path(folder, "dealt"), 0 if spool.spilled else 2)
        for part in filter(None, _deal(spool, splitters, dealt)):
            yield pa.concat_batches([dealt[piece] for piece in part])


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    held, rows = [], 0
    for batch in batches:
        held.append(batch)
        rows += batch.num_rows
        if rows >= PART_ROWS:
            yield pa.concat_batches(held)
            held, rows = [], 0
    if rows:
        yield pa.concat_batches(held)


def _spool(runs: Iterable[pa.RecordBatch], spool: Spool) -> pa.Array:
    """Put the rows by, and return the keys that cut them into parts of about equal size."""
    random = np.random.default_rng(0)

    def keep_and_sample(run: pa.RecordBatch) -> pa.Array:
        spool.add(run)
        size = 1 + run.num_rows * _SAMPLES_PER_PART // PART_ROWS
        return sort_key(run.column(0).take(random.integers(run.num_rows, size=size)))

    samples = pa.concat_arrays(map_ahead(keep_and_sample, runs, threads=1))
    return samples.sort()[_SAMPLES_PER_PART::_SAMPLES_PER_PART].unique()


def _deal(spool: Spool, splitters: pa.Array, dealt: Spool) -> list[list[int]]:
    """Cut each run into a piece for each part, and return the numbers of each part's pieces in `dealt`."""
    pieces: list[list[int]] = [[] for _ in range(len(splitters) + 1)]
    search = _searcher(splitters)

    def cut(number: int) -> list[pa.RecordBatch]:
        run = spool.pop(number)
        part_of = search(sort_key(run.column(0))).astype(np.min_scalar_type(len(pieces)), copy=False)
        run = run.take(np.argsort(part_of, kind="stable"))  # a radix sort, for so small a type
        sizes = np.bincount(part_of)
        return [run.slice(end - size, size) for size, end in zip(sizes, sizes.cumsum(), strict=True)]

    for run in map_ahead(cut, range(len(spool))):
        parts = [part for part, piece in enumerate(run) if piece.num_rows]
        for part, number in zip(parts, dealt.add(*(run[part] for part in parts)), strict=True):
            pieces[part].append(number)
    return pieces


def _searcher(splitters: pa.Array) -> Callable[[pa.Array], np.ndarray]:
    """Evenly spread integers are looked up by their leading bits, which moves each splitter by a little."""
    if pa.types.is_int64(splitters.type) and len(splitters) > 1:
        edges = splitters.to_numpy()
        shift = max(0, (int(edges[-1]) - int(edges[0])).bit_length() - 16)
        low, slots = edges[0] >> shift, (edges >> shift) - (edges[0] >> shift)
        if np.diff(slots).min() >= 16 and abs(int(low)) < 2**61 and shift:
            table = np.searchsorted(slots, np.arange(-1, slots[-1] + 1), "right").astype(
                np.min_scalar_type(len(edges) + 1)
            )
            return lambda keys: table.take((keys.to_numpy() >> shift) - (low - 1), mode="clip")
    return functools.partial(_search, splitters)


def _search(splitters: pa.Array, keys: pa.Array) -> np.ndarray:
    """How many splitters lie at or below each key: a binary search of all keys at once, text or not."""
    found = np.zeros(len(keys), np.int32)
    padded = splitters.take(np.minimum(np.arange(2 * len(splitters)), len(splitters) - 1))
    for bit in reversed(range(len(splitters).bit_length())):
        reached = pc.greater_equal(keys, padded.take(found + ((1 << bit) - 1)))
        found += reached.to_numpy(zero_copy_only=False).astype(np.int32) << bit
    return np.minimum(found, len(splitters))
