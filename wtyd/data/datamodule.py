"""The LightningDataModule."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from wtyd.data import validation as held_out
from wtyd.data.base import CustomerBase, open_base
from wtyd.data.batches import Batch, Batches, Epochs, Source
from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.loader import Loader
from wtyd.data.sampling import TrainingData
from wtyd.data.settings import LogSettings
from wtyd.data.window import Date
from wtyd.errors import WtydError, warn

__all__ = ["HistoryDataModule", "Source"]


class HistoryDataModule(LightningDataModule):
    """An order log as batches for `AmortizedInference`. Make one with `from_orders`.

    An epoch is one pass over the training customers. Validation uses customers who are held out of training.
    Testing and predicting cover everyone who is known at the cutoff, in large blocks.

    Example:
        >>> data = wtyd.HistoryDataModule.from_orders(orders, cutoff="2024-06-30", batch_size=64)
        >>> Trainer(max_epochs=3).fit(module, data)
    """

    def __init__(
        self,
        source: Source,
        batch_size: int,
        seed: int,
        workers: int = 0,
        validation: Histories | None = None,
    ) -> None:
        super().__init__()
        self.source, self.batch_size, self.seed, self.workers = source, batch_size, seed, workers
        self.validation = validation
        self.settings: dict[str, Any] = {}
        """The `data.` settings that `from_orders` was given."""
        self._orders: TrainingData | None = None
        self._start = 0
        self._epochs: Epochs | None = None

    @classmethod
    def from_orders(
        cls,
        orders: Any,
        cutoff: Date | None = None,
        end: Date | None = None,
        *,
        batch_size: int = 256,
        covariates: Sequence[str] = (),
        validation: float = 0.2,
        seed: int = 42,
        workers: int = 0,
        **data: Any,
    ) -> "HistoryDataModule":
        """Read an order log.

        Args:
            orders: A DataFrame, an Arrow table, the path of a log or of a history store, or a list of them.
            cutoff: The last day of the training data. What follows it is the holdout, for `Trainer.test`.
            end: The last day of the holdout. By default it is the log's last.
            batch_size: The customers in a batch, over all devices.
            covariates: Columns that describe each customer, such as `["channel", "first_amount"]`.
            validation: The share of customers to validate on, up to 1,000 of them. If that is under 50, there are none.
            seed: Decides the validation customers and the order of the batches.
            workers: How many loader processes to use.
            **data: Settings for reading the log, such as `date_order="dmy"`.

        Example:
            >>> data = wtyd.HistoryDataModule.from_orders("orders.csv", cutoff="2024-06-30", batch_size=64)
        """
        for name, number, least in (("batch_size", batch_size, 1), ("seed", seed, 0), ("workers", workers, 0)):
            if not isinstance(number, int | np.integer) or number < least:
                raise WtydError(f"{name}={number} must be a whole number of at least {least}.")
        if not isinstance(validation, int | float) or not 0 <= validation <= 0.5:
            raise WtydError(f"validation={validation} must be a share from 0 to 0.5.")
        settings, dates = LogSettings.from_mapping({"covariates": covariates, **data}), {"cutoff": cutoff, "end": end}
        with ExitStack() as stack:
            base = stack.enter_context(open_base(orders, settings, dates))
            read = TrainingData.of(base, settings.covariates)
            training, others = held_out.split(read.histories, validation, held_out.MOST, np.random.default_rng(seed))
            module = cls(Source(training, read.folds, read.coding), int(batch_size), int(seed), int(workers), others)
            weakref.finalize(module, stack.pop_all().close)  # a temporary store lasts as long as the module
        module._orders, module.settings = read, {**data, **dates, "covariates": list(settings.covariates)}
        warn(base.warnings)
        return module

    @property
    def orders(self) -> TrainingData:
        """The log behind the batches."""
        if self._orders is None:
            raise WtydError("That needs the order log. Make the data with HistoryDataModule.from_orders.")
        return self._orders

    def setup(self, stage: str) -> None:
        if stage == "fit":  # a checkpoint's state is loaded after this
            self._start, self._epochs = 0, None

    def teardown(self, stage: str) -> None:
        if self._epochs is not None:  # which ends its workers
            self._start, self._epochs = self._epochs.served, None

    def state_dict(self) -> dict[str, int]:
        return {"start": self._start if self._epochs is None else self._epochs.served}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._start, self._epochs = state_dict["start"], None

    def train_dataloader(self) -> Epochs:
        batches = Batches(self.source, self.batch_size, self.seed, self.state_dict()["start"], *self._rank_and_ranks())
        self._epochs = Epochs(batches, self.workers)
        return self._epochs

    def val_dataloader(self) -> Loader[Batch]:
        """One batch: this rank's share of the validation customers, some twice if ranks outnumber them."""
        if self.validation is None:
            return Loader([])
        rank, ranks = self._rank_and_ranks()
        size = max(len(self.validation), ranks)
        return Loader([Batch(self.validation[torch.arange(rank, size, ranks) % len(self.validation)], size)])

    def test_dataloader(self) -> "_Blocks":
        if not self.orders.base.window.holdout:
            raise WtydError("Testing needs a holdout. Give from_orders a cutoff before the log's last day.")
        return _Blocks(self.orders.base)

    def predict_dataloader(self) -> "_Blocks":
        return _Blocks(self.orders.base)

    def _rank_and_ranks(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)


@dataclass(frozen=True)
class Block:
    """A batch for testing or predicting. Every rank gets all of it."""

    customers: Customers

    def to(self, device: torch.device, non_blocking: bool = False) -> "Block":
        """Scoring moves the histories itself, a piece at a time."""
        return self


class _Blocks:
    def __init__(self, base: CustomerBase) -> None:
        self.base = base

    def __iter__(self) -> Iterator[Block]:
        return map(Block, self.base.blocks())
