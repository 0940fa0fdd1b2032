"""Shuffled ragged batches, streamed a fold at a time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from wtyd.data.covariates import Coding
from wtyd.data.histories import Histories
from wtyd.data.sampling import Folds


@dataclass(frozen=True)
class Batch:
    """One process's rows, `rank::ranks`, of a batch of `size` customers."""

    histories: Histories
    size: int

    def to(self, device: torch.device, non_blocking: bool = False) -> "Batch":
        return Batch(self.histories.to(device, non_blocking), self.size)


@dataclass(frozen=True)
class Source:
    """Training customers: a first fold in memory, and the store's other folds, if any, read as needed."""

    first: Histories
    folds: Folds | None = None
    coding: Coding | None = None

    def __len__(self) -> int:
        return len(self.first) * self.count

    @property
    def count(self) -> int:
        return self.folds.count if self.folds else 1

    def read(self, fold: int) -> Histories:
        if not fold or self.folds is None:
            return self.first
        return self.folds.read(fold).histories(self.coding)


class Batches(IterableDataset[Batch]):
    """An endless stream in which batch n depends on the seed and n alone.

    Ranks split each batch and workers take turns, so every rank makes the same number of steps, any number
    of them sees what one would, and a run resumes by starting at a later n.
    """

    def __init__(self, source: Source, size: int, seed: int, start: int = 0, rank: int = 0, ranks: int = 1) -> None:
        self.source, self.seed, self.start, self.rank, self.ranks = source, seed, start, rank, ranks
        self.size = max(min(size, len(source.first)), ranks)

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        steps = itertools.count(self.start + worker.id, worker.num_workers) if worker else itertools.count(self.start)
        steps_a_fold = math.ceil(len(self.source.first) / self.size)
        for visit, run in itertools.groupby(steps, lambda step: step // steps_a_fold):
            fold = self.source.read(visit % self.source.count)
            order = np.random.default_rng([self.seed, visit]).permutation(len(fold))
            rows = torch.from_numpy(np.resize(order, (steps_a_fold, self.size)))
            for step in run:
                yield Batch(fold[rows[step % steps_a_fold, self.rank :: self.ranks]], self.size)


class HistoryDataModule(LightningDataModule):
    def __init__(
        self, source: Source, batch_size: int, seed: int, workers: int = 0, validation: Histories | None = None
    ) -> None:
        super().__init__()
        self.source, self.batch_size, self.seed, self.workers = source, batch_size, seed, workers
        self.validation, self.start = validation, 0

    def state_dict(self) -> dict[str, int]:
        assert self.trainer is not None
        return {"start": self.trainer.global_step}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self.start = state_dict["start"]

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        world = (self.trainer.global_rank, self.trainer.world_size)
        batches = Batches(self.source, self.batch_size, self.seed, self.start, *world)
        return DataLoader(batches, batch_size=None, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        """One batch: this rank's share of the validation customers, some twice if ranks outnumber them."""
        assert self.trainer is not None
        batches, rank, ranks = [], self.trainer.global_rank, self.trainer.world_size
        if self.validation is not None:
            size = max(len(self.validation), ranks)
            batches.append(Batch(self.validation[torch.arange(rank, size, ranks) % len(self.validation)], size))
        return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]
