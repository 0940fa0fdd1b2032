"""Algorithm 1: inference compilation, then gradient steps under Lightning, then `finish` on every rank."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger

from wtyd.data.datamodule import HistoryDataModule, Source
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.assembly import Config
from wtyd.inference.parallel import World, one_thread
from wtyd.training.callbacks import Checkpoint, Curve
from wtyd.training.compilation import compile_encoder
from wtyd.training.early_stopping import EarlyStopping, split
from wtyd.training.module import TrainingPlan
from wtyd.training.quiet import contained, hush

CURVE_POINTS = 100


@dataclass(frozen=True)
class Descended:
    network: AmortizedModel
    world: World
    logger: Logger | None
    record: dict[str, Any]
    seconds: float


def descend(
    network: AmortizedModel,
    source: Source,
    config: Config,
    finish: Callable[[Descended], None],
    *,
    logger: Logger | None = None,
    checkpoint: Path | None = None,
    callbacks: Sequence[Callback] = (),
) -> None:
    """`finish` runs inside the trainer, where ranks can still talk; under `ddp_spawn` it must be picklable.

    An existing `checkpoint` is resumed from.
    """
    started, rng = time.time(), np.random.default_rng(config["seed"])
    resume = checkpoint if checkpoint and checkpoint.is_file() else None
    training, validation = split(source.first, config["early_stopping"], rng)
    stopping = None
    if validation is not None:
        patience, min_steps = config["early_stopping"]["patience"], config["early_stopping"]["min_steps"]
        variational = config["posterior"] == "variational"
        stopping = EarlyStopping(validation, config["log_every"], patience, min_steps, variational)
    curve = Curve(config["log_every"], stopping)
    hooks = [*filter(None, [stopping]), curve, *callbacks, _Finish(finish, curve, started)]
    if checkpoint and config["checkpoint_every"]:
        hooks.append(Checkpoint(checkpoint, config["checkpoint_every"]))

    with contained(), one_thread() as cores:
        compilation = config["compilation"]
        if compilation["enabled"] and not resume:  # seeded, so every rank compiles the same weights
            compile_encoder(network, training, compilation["customers"], compilation["steps"], rng)
        fixed: dict[str, Any] = {"max_epochs": -1, "enable_model_summary": False, "use_distributed_sampler": False}
        trainer = Trainer(
            logger=logger or False,
            callbacks=hooks,
            enable_checkpointing=False,
            enable_progress_bar=False,
            **(fixed | dict(config["trainer"])),
        )
        data = HistoryDataModule(
            replace(source, first=training), config["batch_size"], config["seed"], config["workers"]
        )
        plan = TrainingPlan(network.train(), config["seed"], cores, **config["optimizer"])
        trainer.fit(plan, datamodule=data, ckpt_path=resume, weights_only=True)


class _Finish(Callback):
    def __init__(self, finish: Callable[[Descended], None], curve: Curve, started: float) -> None:
        self.finish, self.curve, self.started = finish, curve, started

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Being unpickled is the first that we see of a spawned rank, which inherits no settings."""
        vars(self).update(state)
        hush()
        torch.set_num_threads(1)

    def on_train_end(self, trainer: Trainer, plan: TrainingPlan) -> None:  # type: ignore[override]
        if not all(parameter.isfinite().all() for parameter in plan.parameters()):
            raise WtydError("Training diverged. Set optimizer.skip_nonfinite=true, or lower optimizer.lr.")
        rows, stopping = self.curve.rows, self.curve.stopping
        kept = ("step", "train/bound", "validation/log_predictive")
        record = {
            "steps": trainer.global_step,
            "best_step": stopping and stopping.best["step"],
            "skipped_steps": plan.skipped_steps,
            "curve": [
                {name: row[name] for name in kept if name in row} for row in rows[:: len(rows) // CURVE_POINTS + 1]
            ],
        }
        self.finish(Descended(plan.network.eval(), plan.world, trainer.logger, record, time.time() - self.started))
