"""Shuffled ragged batches, streamed a fold at a time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from wtyd.data.covariates import Coding
from wtyd.data.histories import Histories
from wtyd.data.sampling import Folds


@dataclass(frozen=True)
class Batch:
    """One process's rows, `rank::ranks`, of a batch of `size` customers."""

    histories: Histories
    size: int
    weight: float = 1.0
    """Below one for the short batch that ends a fold, so that its customers count for no more than the others."""

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        return Batch(self.histories.to(device, non_blocking), self.size, self.weight)


@dataclass(frozen=True)
class Source:
    """Training customers: a first fold in memory, and the base's other folds, if any, read as needed."""

    first: Histories
    folds: Folds | None = None
    coding: Coding | None = None

    def __len__(self) -> int:
        return sum(self.sizes)

    @property
    def sizes(self) -> list[int]:
        """The customers in each fold."""
        others = [self.folds.size(fold) for fold in range(1, self.folds.count)] if self.folds else []
        return [len(self.first), *others]

    def read(self, fold: int) -> Histories:
        if not fold or self.folds is None:
            return self.first
        return self.folds.read(fold).histories(self.coding)


class Batches(IterableDataset[Batch]):
    """An endless stream of passes over the customers, in which batch n depends on the seed and n alone.

    Ranks split each batch and workers take turns, so every rank makes the same number of steps, any number
    of them sees what one would, and a run resumes by starting at a later n.
    """

    def __init__(self, source: Source, size: int, seed: int, start: int = 0, rank: int = 0, ranks: int = 1) -> None:
        self.source, self.seed, self.start, self.rank, self.ranks = source, seed, start, rank, ranks
        self.size = max(min(size, len(source.first)), ranks)
        self.fold_starts = np.cumsum([0, *(math.ceil(customers / self.size) for customers in source.sizes)])

    @property
    def in_an_epoch(self) -> int:
        return int(self.fold_starts[-1])

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        steps = itertools.count(self.start + worker.id, worker.num_workers) if worker else itertools.count(self.start)
        for (epoch, fold), visit in itertools.groupby(steps, self._place):
            histories = self.source.read(fold)
            order = torch.from_numpy(np.random.default_rng([self.seed, epoch, fold]).permutation(len(histories)))
            for step in visit:
                first = (step % self.in_an_epoch - self.fold_starts[fold]) * self.size
                size = int(max(min(self.size, len(order) - first), self.ranks))  # every rank needs a row
                rows = order[torch.arange(first + self.rank, first + size, self.ranks) % len(order)]
                yield Batch(histories[rows], size, size / self.size)

    def _place(self, step: int) -> tuple[int, int]:
        """The epoch and the fold of a step."""
        epoch, within = divmod(step, self.in_an_epoch)
        return epoch, int(np.searchsorted(self.fold_starts, within, side="right")) - 1


class Epochs:
    """The loader for training. Each iteration over it is one epoch of `batches`, and its workers outlive the epoch."""

    def __init__(self, batches: Batches, workers: int) -> None:
        self.batches, self.workers = batches, workers
        self.served = batches.start
        self._stream: Iterator[Batch] | None = None

    def __len__(self) -> int:
        return self.batches.in_an_epoch

    def __iter__(self) -> Iterator[Batch]:
        if self._stream is None:
            loader = DataLoader(self.batches, batch_size=None, num_workers=self.workers) if self.workers else None
            self._stream = iter(self.batches if loader is None else loader)
        for batch in itertools.islice(self._stream, len(self)):
            self.served += 1
            yield batch
