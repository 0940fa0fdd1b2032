"""Measure a fit as it trains, without counting the time that measuring takes."""

import time
from collections.abc import Callable, Collection
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from wtyd.inference.amortized import AmortizedModel
from wtyd.studies.cells import Plain
from wtyd.training.algorithm import VariationalEM


class Stopwatch(Callback):
    """Runs from its own creation, and adds a row of `measure`'s figures after each of `steps`."""

    def __init__(self, measure: Callable[[AmortizedModel], Plain], steps: Collection[int]) -> None:
        self.measure, self.steps = measure, steps
        self.rows: list[Plain] = []
        self.started = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, module: VariationalEM, *_: Any) -> None:  # type: ignore[override]
        if trainer.global_step in self.steps:
            self.read(module.network, trainer.global_step)

    def read(self, network: AmortizedModel, step: int) -> None:
        paused = time.perf_counter()
        with torch.no_grad():
            self.rows.append({"step": step, "seconds": paused - self.started} | self.measure(network))
        self.started += time.perf_counter() - paused


def settled(rows: list[Plain], name: str, level: float) -> Plain | None:
    """The first row from which the figure `name` stays at `level` or above."""
    last_below = max((i for i, row in enumerate(rows) if not row[name] >= level), default=-1)
    return rows[last_below + 1] if last_below + 1 < len(rows) else None
