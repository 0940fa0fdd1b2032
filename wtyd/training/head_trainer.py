"""Lightning's Trainer for a head, on the ranks and the devices that the run already has."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment

from wtyd.inference.parallel import ProcessGroup
from wtyd.training.callbacks import BestWeights, LatestCheckpoint
from wtyd.training.quiet import contained
from wtyd.training.ranks import signals
from wtyd.training.trainer import Undisturbed


@dataclass(frozen=True)
class LightningHeadTrainer:
    """Its metrics go to the run's `logger`, at the `step` at which the gradient steps ended."""

    processes: ProcessGroup
    logger: Logger | None = None
    step: int = 0
    checkpoint: Path | None = None
    """If this file exists, training resumes from it."""

    def fit(
        self,
        module: LightningModule,
        training: Iterable[Any],
        validation: Iterable[Any],
        *,
        steps: int,
        every: int,
        patience: int,
    ) -> None:
        best = BestWeights("head/validation_loss", {"min_delta": 0.0, "patience": patience, "min_steps": 0}, mode="min")
        callbacks = [Undisturbed(), best, _Logged(self.logger, self.step)]
        if self.checkpoint:
            callbacks.append(LatestCheckpoint(self.checkpoint, every))
        device, ranks = torch.device(self.processes.device), self.processes.size
        with contained(), torch.inference_mode(False), signals.interruptible():
            trainer = Trainer(
                accelerator="cuda" if device.type == "cuda" else "cpu",
                devices=[device.index or 0] if device.type == "cuda" else 1,
                strategy="ddp" if ranks > 1 else "auto",
                num_nodes=ranks,
                plugins=[_RanksThatHaveMet(self.processes)],
                callbacks=callbacks,
                max_steps=steps,
                max_epochs=-1,
                val_check_interval=min(every, steps),
                check_val_every_n_epoch=None,
                num_sanity_val_steps=0,
                inference_mode=False,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                # A folder of its own: under SLURM, Lightning resumes from any hpc_ckpt file that it finds in its root.
                default_root_dir=Path(self.checkpoint.parent if self.checkpoint else "", "lightning"),
            )
            resumed = self.checkpoint if self.checkpoint and self.checkpoint.is_file() else None
            trainer.fit(module, training, validation, ckpt_path=resumed, weights_only=True)
        if best.best["weights"]:
            module.load_state_dict(best.best["weights"])


class _RanksThatHaveMet(LightningEnvironment):
    """Shows Lightning each running rank as a node with one device, so that it starts no new process."""

    def __init__(self, processes: ProcessGroup) -> None:
        super().__init__()
        self.processes = processes

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self.processes.rank


class _Logged(Callback):
    """Writes each validation's figures to the run's logger, and keeps them for a resumed run to write again."""

    def __init__(self, logger: Logger | None, step: int) -> None:
        self.logger, self.step = logger, step
        self.rows: list[dict[str, float]] = []

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write({name: value.item() for name, value in trainer.callback_metrics.items()})

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for row in state_dict["rows"]:
            self._write(row)

    def _write(self, row: dict[str, float]) -> None:
        self.rows.append(row)
        if self.logger is not None:
            self.logger.log_metrics(row, self.step)
