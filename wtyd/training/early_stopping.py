"""Stop when the predictive density of held-out customers no longer rises."""

import math
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.assembly import Config
from wtyd.training.module import TrainingPlan

KNOWN_SHARE = 2 / 3  # of each held-out customer's own training window; the rest is to be predicted
FEWEST = 50  # held-out customers; with fewer the density is noise, and the fit needs them more


def split(histories: Histories, config: Config, rng: np.random.Generator) -> tuple[Histories, Histories | None]:
    """Training and validation customers, stratified by how much they buy in the part to be predicted."""
    count = min(int(config["fraction"] * len(histories)), config["max_customers"] or len(histories))
    if not config["enabled"] or count < FEWEST:
        return histories, None
    later = histories.frequency - _known(histories).frequency
    order = np.lexsort((rng.random(len(histories)), later.numpy()))
    held = torch.zeros(len(histories), dtype=torch.bool)
    held[order[((np.arange(count) + 0.5) * len(histories) / count).astype(int)]] = True
    return histories[(~held).nonzero()[:, 0]], histories[held.nonzero()[:, 0]]


def _known(histories: Histories) -> Histories:
    return histories.until(KNOWN_SHARE * histories.total_time)


class EarlyStopping(Callback):
    """Evaluates every `every` steps. From `min_steps` on it keeps the best weights, and restores them at the end."""

    def __init__(self, validation: Histories, every: int, patience: int, min_steps: int, variational: bool) -> None:
        self.validation, self.variational = validation, variational
        self.every, self.patience, self.min_steps = every, patience, min_steps
        self.latest = -math.inf
        self.best: dict[str, Any] = {"density": -math.inf, "step": None, "weights": None}

    def on_train_batch_end(self, trainer: Trainer, plan: TrainingPlan, *_: Any) -> None:  # type: ignore[override]
        step, network = trainer.global_step, plan.network
        if step % self.every and step < trainer.max_steps:
            return

        def density(whole: Histories) -> dict[str, Tensor]:
            return {"log": network.log_predictive(_known(whole), whole, self.variational)}

        self.latest = plan.world.map(density, self.validation)["log"].mean().item()
        if step >= self.min_steps and self.latest > self.best["density"]:
            weights = {name: values.clone() for name, values in network.state_dict().items()}
            self.best = {"density": self.latest, "step": step, "weights": weights}
        elif self.best["step"] and step - self.best["step"] >= self.patience * self.every:
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, plan: TrainingPlan) -> None:  # type: ignore[override]
        if self.best["weights"]:
            plan.network.load_state_dict(self.best["weights"])

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict
