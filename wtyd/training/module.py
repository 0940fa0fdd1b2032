"""The LightningModule: one gradient step on the objective, for the encoder and the population together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from wtyd.data.datamodule import Batch
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.parallel import World


class TrainingPlan(LightningModule):
    def __init__(
        self,
        network: AmortizedModel,
        seed: int,
        cores: int,
        lr: float,
        population_lr: float,
        weight_decay: float,
        clip: float | None,
        schedule: str,
        skip_nonfinite: bool,
    ) -> None:
        super().__init__()
        self.network, self.seed, self.cores = network, seed, cores
        self.lr, self.population_lr, self.weight_decay = lr, population_lr, weight_decay
        self.clip, self.schedule, self.skip_nonfinite = clip, schedule, skip_nonfinite
        self.skipped_steps = 0

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        network, ranks = self.network, self.trainer.world_size
        # Noise for the whole batch from the step's own seed: the same on any number of ranks, and on resuming.
        seed = np.random.SeedSequence([self.seed, self.global_step]).generate_state(1)
        noise = network.objective.noise(batch.size, torch.Generator().manual_seed(int(seed[0])))
        encoded = network.encode(batch.histories)
        with network.full_precision():
            terms = network.objective.terms(encoded, noise[..., self.global_rank :: ranks].to(self.device))

        share = ranks / batch.size  # DDP averages over ranks, which may hold unequal numbers of rows
        loss = terms.loss.sum() * share
        if ranks > 1:  # DDP waits for every gradient, and a batch with no gaps gives a GRU none
            loss = loss + 0 * sum(parameter.sum() for parameter in network.parameters())
        # A loss that is not finite must spoil the gradient, which is all that the other ranks see.
        loss = loss * (1 + 0 * loss.detach())
        parts = {"bound": terms.bound, **terms.parts}
        return {"loss": loss, "terms": {name: values.detach().sum() * share for name, values in parts.items()}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.clip or torch.inf)
        if self.skip_nonfinite and not norm.isfinite():
            self.skipped_steps += 1
            optimizer.zero_grad(set_to_none=True)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.network.population.clamp()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        shared = [self.network.encoder.offset, *self.network.population.parameters()]
        weights = [parameter for parameter in self.parameters() if all(parameter is not p for p in shared)]
        groups = [
            {"params": weights, "lr": self.lr, "weight_decay": self.weight_decay},
            {"params": shared, "lr": self.population_lr, "weight_decay": 0.0},
        ]
        optimizer = torch.optim.AdamW(groups, fused=self.device.type == "cpu")
        if self.schedule == "constant":
            return optimizer
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: Mapping[str, Any]) -> None:
        self.skipped_steps = checkpoint["skipped_steps"]

    @property
    def world(self) -> World:
        cores = max(self.cores // self.trainer.num_devices, 1)
        return World(self.global_rank, self.trainer.world_size, str(self.device), cores)
