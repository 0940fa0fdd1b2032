"""The neural head's LightningModule, and the batches that it learns from."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchmetrics import MeanMetric

from wtyd.data.histories import Histories
from wtyd.data.loader import Loader
from wtyd.heads import linear
from wtyd.heads.examples import FOLDS, Examples, HeadTrainer
from wtyd.heads.neural.inputs import Reading

if TYPE_CHECKING:
    from wtyd.heads.neural.head import NeuralHead

DISPERSION = 5.0  # the negative binomial's r, so that a few heavy buyers do not decide
FIRST_PURCHASE_WEIGHT = 1.0  # of the log loss of `p_active`, beside the count's


@dataclass(frozen=True)
class Lesson:
    """Some examples of one fold, from any of the origins, with all that training does not change worked out."""

    fold: int
    reading: Reading
    features: Tensor
    origin: Tensor  # [B]
    expected: Tensor  # [B]
    p_alive: Tensor  # [B]
    hazard: Tensor  # [B] the model's cumulative hazard of a first purchase, for someone alive
    actual: Tensor  # [B]

    def __getitem__(self, rows: Tensor) -> "Lesson":
        return Lesson(self.fold, *(values[rows] for values in list(vars(self).values())[1:]))

    def to(self, device: torch.device, non_blocking: bool = False) -> "Lesson":
        """They were made on the model's device."""
        return self


Share = tuple[Lesson, float]
"""A rank's part of a batch, and the mean size of all the ranks' parts, by which its loss is divided."""


class HeadTraining(LightningModule):
    """Trains the head's three networks side by side. A step gives each a batch from the folds that it may see."""

    def __init__(self, head: "NeuralHead", levels: Tensor) -> None:
        """`levels` [FOLDS, origins] start each network's free level for each origin, which takes up its shocks."""
        super().__init__()
        self.head, self.levels = head.train(), nn.Parameter(levels)
        self.metrics = nn.ModuleDict(
            {name: MeanMetric("ignore") for name in ("train_loss", "validation_loss", "validation_deviance")}
        )

    def training_step(self, batch: list[Share], batch_idx: int) -> Tensor:
        loss = torch.stack([self._losses(lesson)[0].sum() / size for lesson, size in batch]).mean()
        self.metrics["train_loss"](loss.detach())
        if self.trainer.world_size > 1:  # DDP waits for every gradient
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if not torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0).isfinite():
            optimizer.zero_grad(set_to_none=True)

    def validation_step(self, lesson: Lesson, batch_idx: int) -> None:
        loss, mean = self._losses(lesson)
        self.metrics["validation_loss"](loss)
        self.metrics["validation_deviance"](
            2 * (torch.xlogy(lesson.actual, lesson.actual / mean) - lesson.actual + mean)
        )

    def on_validation_epoch_end(self) -> None:
        row = {"head/step": torch.tensor(float(self.global_step))}
        for name, metric in self.metrics.items():
            assert isinstance(metric, MeanMetric)
            row[f"head/{name}"] = metric.compute()
            metric.reset()
        self.log_dict(row)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        groups: list[dict[str, Any]] = [
            {"params": self.head.parameters()},
            {"params": [self.levels], "weight_decay": 0.0},
        ]
        fused = self.device.type == "cpu"
        optimizer = torch.optim.AdamW(groups, self.head.lr, weight_decay=self.head.weight_decay, fused=fused)
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.head.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def _losses(self, lesson: Lesson) -> tuple[Tensor, Tensor]:
        """[B] the negative binomial's loss for the count plus the log loss of any purchase, and [B] the forecast."""
        count, first = self.head.member(lesson.fold, lesson.reading, lesson.features).T
        log_factor = (count + self.levels[lesson.fold, lesson.origin]).clamp(-8, 8)
        mean, actual = lesson.expected * log_factor.exp(), lesson.actual
        loss = (actual + DISPERSION) * ((mean + DISPERSION) / (actual + DISPERSION)).log() + torch.xlogy(actual, actual)
        loss = loss - actual * mean.log()
        p_active = (-lesson.p_alive * (-lesson.hazard * (log_factor + first.clamp(-8, 8)).exp()).expm1()).clamp(
            1e-6, 1 - 1e-4
        )
        return loss - FIRST_PURCHASE_WEIGHT * torch.where(actual > 0, p_active, 1 - p_active).log(), mean


class Batches:
    """For each network, its batches over and over. Step n depends on n alone, so a run can resume."""

    def __init__(self, lessons: list[list[Share]], module: LightningModule) -> None:
        self.lessons, self.module = lessons, module

    def __iter__(self) -> Iterator[list[Share]]:
        for step in itertools.count(self.module.global_step):
            yield [own[step % len(own)] for own in self.lessons]


def train(head: "NeuralHead", examples: Sequence[Examples], readings: Sequence[Reading], trainer: HeadTrainer) -> None:
    """Train `head` in place. Ranks split the rows of every batch."""
    everyone, fold = _chosen(head, examples, readings)
    levels = everyone.expected.new_zeros(FOLDS, len(examples))
    rng, training, validation = np.random.default_rng(0), [], []
    rank, ranks = trainer.processes.rank, trainer.processes.size
    for member in range(FOLDS):
        own: Any = Lesson(member, *list(vars(everyone).values())[1:])
        seen, unseen = ((side).nonzero()[:, 0] for side in (fold != member, fold == member))
        levels[member] = _start_from_linear(head, own[seen], len(examples))
        shuffled = seen[torch.from_numpy(rng.permutation(len(seen))).to(seen.device)]
        batches = shuffled.tensor_split(math.ceil(len(seen) / max(head.batch_size, 2 * ranks)))[: head.steps]
        training.append([(own[rows[rank::ranks]], len(rows) / ranks) for rows in batches])
        validation.append(own[unseen[rank::ranks]])
    module = HeadTraining(head, levels)
    trainer.fit(
        module,
        Batches(training, module),
        Loader(validation),  # each network's own fold
        steps=head.steps,
        every=head.every,
        patience=head.patience,
    )
    head.to(fold.device).eval()  # Lightning has moved it back to the CPU


@torch.no_grad()
def _chosen(head: "NeuralHead", examples: Sequence[Examples], readings: Sequence[Reading]) -> tuple[Lesson, Tensor]:
    """The examples to learn from as one lesson, and [B] the fold of each. It also standardizes the head's inputs."""

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(each, name) for each in examples])

    expected, p_alive = joined("expected"), torch.cat([each.inputs.p_alive for each in examples])
    rows = _preferring_large(expected.cpu().numpy(), head.most_examples).to(expected.device)
    reading = Reading(
        Histories.concatenate([each.histories for each in readings]), torch.cat([each.context for each in readings])
    )[rows]
    gap = expected.new_tensor(examples[0].inputs.population.structure.typical_gap)
    head.standardize(reading.histories, reading.context, gap)

    origin = torch.cat([torch.full_like(each.customer, number) for number, each in enumerate(examples)])
    hazard = -(-(joined("p_active") / p_alive.clamp(min=1e-300)).clamp(max=1 - 1e-9)).log1p()
    columns = (each[rows].float() for each in (expected.clamp(min=1e-6), p_alive, hazard, joined("actual")))
    return Lesson(0, reading, head.features(reading, gap), origin[rows], *columns), joined("fold")[rows]


def _preferring_large(expected: np.ndarray, count: int) -> Tensor:
    """About `count` rows, by a chance that grows with the forecast, since a larger count says more of its factor."""
    chance = np.sqrt(expected) + 0.1 * np.sqrt(expected).mean()
    for _ in range(4):  # what the certain rows cannot use goes to the others
        chance = chance * count / chance.clip(max=1).sum()
    return torch.from_numpy(
        np.flatnonzero((np.random.default_rng(0).random(len(chance)) < chance) | (len(chance) <= count))
    )


@torch.no_grad()
def _start_from_linear(head: "NeuralHead", lesson: Lesson, origins: int) -> Tensor:
    """Give one network the linear head of its own examples. Returns [origins] the log levels that go with that."""
    design = (lesson.reading.context - head.context_mean)[:, : len(linear.FEATURES)].cpu().numpy()
    origin, expected, actual = (each.cpu().numpy() for each in (lesson.origin, lesson.expected, lesson.actual))
    coefficients = linear.regress([design[origin == each] for each in range(origins)], expected, actual)
    head.coefficients[lesson.fold] = torch.from_numpy(coefficients).to(head.coefficients)
    weight = 1 / (1 + expected / DISPERSION)
    came, due = (
        np.bincount(origin, weight * each, origins) + 0.5 for each in (actual, expected * np.exp(design @ coefficients))
    )
    return torch.from_numpy(np.log(came / due)).to(lesson.expected)
