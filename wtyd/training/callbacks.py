"""Early stopping, the checkpoint and the progress bar."""

import math
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from tqdm import tqdm

from wtyd.atomic import atomic_path
from wtyd.parts import Config
from wtyd.training.algorithm import VariationalEM


class BestWeights(EarlyStopping):
    """Lightning's early stopping, which begins at `min_steps` and keeps the weights of its best evaluation."""

    def __init__(self, monitor: str, settings: Config, mode: str = "max") -> None:
        super().__init__(monitor, settings["min_delta"], settings["patience"], mode=mode, check_finite=False)
        self.min_steps = settings["min_steps"]
        self.best: dict[str, Any] = {"score": -math.inf, "step": None, "weights": None}

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """It is checked after each validation, wherever in an epoch that falls."""

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step >= self.min_steps and not trainer.sanity_checking:
            self._run_early_stopping_check(trainer)
            score = trainer.callback_metrics[self.monitor].item() * (1 if self.mode == "max" else -1)
            if score > self.best["score"]:
                weights = {name: values.clone() for name, values in pl_module.state_dict().items()}
                self.best = {"score": score, "step": trainer.global_step, "weights": weights}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self.best = state_dict["best"]


class LatestCheckpoint(Callback):
    """Keeps the state at `path`, every `every` steps and after the last, written whole or not at all."""

    def __init__(self, path: Path, every: int) -> None:
        self.path, self.every = path, every

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        due = trainer.should_stop or not trainer.global_step % (trainer.val_check_batch or 1)
        if not (trainer.enable_validation and due):  # else after the validation
            self.on_validation_end(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step and (not trainer.global_step % self.every or trainer.should_stop):
            # Half a checkpoint must not be found by a search for *.ckpt.
            with atomic_path(self.path, ".tmp") if trainer.is_global_zero else nullcontext(self.path) as path:
                trainer.save_checkpoint(path, weights_only=False)  # every rank takes part, and rank zero writes

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["finished"] = trainer.should_stop

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("finished"):
            trainer.should_stop = True
            if isinstance(pl_module, VariationalEM):
                pl_module.replay_log()  # no step is left, so Lightning never reaches `on_train_start`


class StepProgress(Callback):
    """A bar on stderr that counts steps."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = {"initial": trainer.global_step, "total": trainer.max_steps}
        self.bar = tqdm(desc="Fitting", unit=" steps", mininterval=0.5, disable=not trainer.is_global_zero, **steps)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
