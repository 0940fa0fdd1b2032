"""Algorithm 1 of the paper as Lightning's training and validation steps, for the encoder and the population."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from wtyd.data.batches import Batch, Epochs, Source
from wtyd.data.histories import Histories
from wtyd.data.validation import observed_part
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.diagnostics import diagnose, summarize_inference
from wtyd.parts import Config
from wtyd.training.compilation import Synthetic

WEIGHT = "weight"  # of a step, among the figures that are averaged over steps
CURVE_POINTS = 100
_CURVE = ("step", "train/bound", "validation/log_predictive")


class VariationalEM(LightningModule):
    """Inference compilation, then stochastic variational EM (Eq. 21 and 22). `rng` draws the synthetic customers.

    It logs a row every `log_every` steps. Under a Trainer that validates by epoch, it logs after each epoch too.
    """

    def __init__(self, network: AmortizedModel, config: Config, rng: np.random.Generator | None = None) -> None:
        super().__init__()
        self.network, self.config, self.rng = network.train(), config, rng or np.random.default_rng(config["seed"])
        self.steps_taken = self.skipped_steps = 0
        self.curve: list[dict[str, float]] = []  # all that was logged, for the report and for a resumed run's log
        self.recent: list[dict[str, Tensor]] = []  # the objective's terms, summed over each batch since then
        self.customers, self.since = 0, time.perf_counter()

    def on_train_start(self) -> None:
        self.replay_log()
        if self.config["compilation"]["enabled"] and not self.steps_taken:
            with self.trainer.profiler.profile("inference_compilation"):  # type: ignore[attr-defined]
                self.compile_encoder(self.source.first)
        self.training_customers = len(self.source)
        self.customers, self.since = 0, time.perf_counter()

    def compile_encoder(self, like: Histories) -> None:
        """Maximize the encoder's log density for the known latents of synthetic customers (Eq. 37)."""
        network, settings, ranks = self.network, self.config["compilation"], self.trainer.world_size
        synthetic = Synthetic.draw(network.population, like, settings, self.rng).to(self.device)
        weights, size = list(network.encoder.parameters()), settings["batch_size"]
        optimizer = torch.optim.Adam(weights, settings["lr"], fused=self.device.type == "cpu")
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, settings["steps"])
        for step in range(1, settings["steps"] + 1):
            rows = self.rng.integers(settings["customers"], size=size) if size else np.arange(settings["customers"])
            own = torch.from_numpy(rows[self.global_rank :: ranks]).to(self.device)
            log_q = synthetic.log_q(network, own).sum() * (ranks / len(rows))
            gradients = torch.autograd.grad(-log_q, weights, materialize_grads=True)
            for weight, gradient in zip(weights, gradients, strict=True):
                weight.grad = self.trainer.strategy.reduce(gradient.contiguous())
            if not torch.nn.utils.clip_grad_norm_(weights, self.config["optimizer"]["clip"] or math.inf).isfinite():
                optimizer.zero_grad()
            optimizer.step()
            schedule.step()
            if not step % self.config["log_every"] or step == settings["steps"]:
                mean = self.trainer.strategy.reduce(log_q.detach()).item()
                self._write(self._keep({"step": 0, "compilation/step": step, "compilation/log_q": mean}))
        optimizer.zero_grad()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        network, ranks = self.network, self.trainer.world_size
        encoded = network.encode(batch.histories)
        with network.full_precision():
            terms = network.objective.terms(encoded, self._noise(batch, self.global_step))

        # DDP averages over ranks, which may hold unequal numbers of rows.
        share = ranks * batch.weight / batch.size
        parts = {"bound": terms.bound, **terms.parts, WEIGHT: torch.ones_like(terms.bound)}
        self.recent.append({name: values.detach().sum() * share for name, values in parts.items()})
        self.customers += batch.size
        loss = terms.loss.sum() * share
        if penalty := getattr(prior := network.population.prior, "penalty", 0):  # one prior for all the customers
            squares = sum(each.square().sum() for each in prior.parameters())
            loss = loss + batch.weight * penalty / 2 * squares / self.training_customers
        if ranks > 1:  # DDP waits for every gradient, and a batch with no ITTs gives a GRU none
            loss = loss + 0 * sum(parameter.sum() for parameter in network.parameters())
        # A loss that is not finite must spoil the gradient, which is all that the other ranks see.
        return loss * (1 + 0 * loss.detach())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.config["optimizer"]["clip"] or math.inf)
        if self.config["optimizer"]["skip_nonfinite"] and not norm.isfinite():
            self.skipped_steps += 1
            optimizer.zero_grad(set_to_none=True)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.network.population.clamp()
        self.steps_taken += 1
        if (step := self.global_step + 1) == self.trainer.max_steps:
            self.trainer.should_stop = True  # which makes Lightning validate and log a last time
        validates_now = self.trainer.enable_validation and (self.trainer.should_stop or not self._goes_by_epochs)
        if self._is_logging(step) and not validates_now:  # else one row holds both
            self._log_training(step)

    def on_train_epoch_end(self) -> None:
        if self._goes_by_epochs and self.recent:
            self._log_training(self.global_step)

    def on_validation_start(self) -> None:
        self.validated: list[dict[str, Tensor]] = []

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        """How well the held-out customers' last purchases are predicted, and how good the encoder is on them."""
        network, whole, logging = self.network, batch.histories, self._validation_is_logged
        if not logging and self.global_step < self.config["early_stopping"]["min_steps"]:
            return  # nobody would read the result
        # Quadrature nodes are cached, and those made in inference mode could not be used in training.
        with torch.inference_mode(False), torch.no_grad(), network.full_precision():
            past, figures, variational = observed_part(whole), {}, self.config["posterior"] == "variational"
            if logging or not variational:
                figures = diagnose(network, whole, self._noise(batch, 0))
                figures["log_predictive"] = figures["log_likelihood"] - network.log_likelihood(past)
            if variational:
                figures["variational_log_predictive"] = network.log_predictive(past, whole, variational=True)
        figures[WEIGHT], share = torch.ones_like(whole.total_time), self.trainer.world_size / batch.size
        self.validated.append({name: values.sum() * share for name, values in figures.items()})

    def on_validation_epoch_end(self) -> None:
        if self.validated and not self.trainer.sanity_checking:
            row = self._means("validation", self.validated) | {"step": self.global_step}
            if self.recent and self._validation_is_logged:
                row = self._with_training(row)
            self.log_dict(_as_tensors(row))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """The paper's two groups: the networks' weights, which decay, and all that is global."""
        settings, population = self.config["optimizer"], self.network.population
        shared = [self.network.encoder.offset, population.intercept, *population.prior.parameters()]
        for part in filter(None, (population.renewal.weights, population.lifetime.weights)):
            if all(parameter.dim() < 2 for parameter in part.parameters()):  # fitted numbers, not a network
                shared += part.parameters()
        weights = [parameter for parameter in self.parameters() if all(parameter is not p for p in shared)]
        groups = [
            {"params": weights, "lr": settings["lr"], "weight_decay": settings["weight_decay"]},
            {"params": shared, "lr": settings["population_lr"], "weight_decay": 0.0},
        ]
        optimizer = torch.optim.AdamW(groups, fused=self.device.type == "cpu")
        if settings["schedule"] == "constant" or not 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            return optimizer
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, int(steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = (self.skipped_steps, self.curve, self.recent)

    def on_load_checkpoint(self, checkpoint: Mapping[str, Any]) -> None:
        self.skipped_steps, self.curve, self.recent = checkpoint["progress"][:3]
        self.steps_taken = checkpoint["global_step"]

    def replay_log(self) -> None:
        """Write what an earlier run had logged to this run's loggers."""
        for row in self.curve:
            self._write(row)

    def training_record(self, training: Histories | None, validation: Histories | None) -> dict[str, Any]:
        """The fields of a `FitRecord` that say how the gradient steps went, and how good the encoder now is."""
        if not all(parameter.isfinite().all() for parameter in self.network.parameters()):
            raise WtydError("Training diverged. Set optimizer.skip_nonfinite=true, or lower optimizer.lr.")
        rows = [{name: row[name] for name in _CURVE if name in row} for row in self.curve if row["step"]]
        record = {"steps": self.steps_taken, "skipped_steps": self.skipped_steps}
        judged = {} if training is None else summarize_inference(self.network, validation, training)
        return record | {"curve": rows[:: len(rows) // CURVE_POINTS + 1]} | judged

    @property
    def source(self) -> Source:
        if not isinstance(loader := self.trainer.train_dataloader, Epochs):
            raise WtydError("The training data must come from a HistoryDataModule. Make one with from_orders.")
        return loader.batches.source

    @property
    def _goes_by_epochs(self) -> bool:
        """As a stock Trainer does. That of `wtyd train` validates every so many steps."""
        return self.trainer.check_val_every_n_epoch is not None

    @property
    def _validation_is_logged(self) -> bool:
        """If not, it serves early stopping alone, and leaves out the figures that are costly."""
        return self._goes_by_epochs or self._is_logging(self.global_step) or self.trainer.state.fn != "fit"

    def _is_logging(self, step: int) -> bool:
        return not step % self.config["log_every"] or self.trainer.should_stop

    def _noise(self, batch: Batch, step: int) -> Tensor:
        """Drawn for the whole batch from the step's own seed: the same on any number of ranks, and on resuming."""
        seed = np.random.SeedSequence([self.config["seed"], step]).generate_state(1)
        noise = self.network.objective.noise(batch.size, torch.Generator().manual_seed(int(seed[0])))
        return noise[..., self.global_rank :: self.trainer.world_size].to(self.device)

    def _means(self, stage: str, steps: list[dict[str, Tensor]]) -> dict[str, float]:
        """For a customer: over the steps at which a figure was finite, and over ranks."""
        sums = {name: torch.stack([step[name].to(self.device) for step in steps]) for name in steps[0]}
        weights, reduce, means = sums.pop(WEIGHT), self.trainer.strategy.reduce, {}
        for name, each in sums.items():
            finite = each.isfinite()
            means[f"{stage}/{name}"] = (reduce(each[finite].sum()) / reduce(weights[finite].sum())).item()
        return means

    def _log_training(self, step: int) -> None:
        row = self._with_training({"step": step})
        self._write(row)  # at once, whatever the Trainer's `log_every_n_steps`
        self.log_dict(_as_tensors(row), logger=False)

    def _with_training(self, row: dict[str, float]) -> dict[str, float]:
        """Adds the figures of the steps since the last row, and starts counting anew."""
        row = row | self._means("train", self.recent) | {"train/skipped_steps": self.skipped_steps}
        row |= {f"parameters/{name}": value for name, value in self.network.population.values().items()}
        self._keep(row)
        row["train/customers_per_second"] = self.customers / (time.perf_counter() - self.since)
        self.recent, self.customers, self.since = [], 0, time.perf_counter()
        return row

    def _keep(self, row: dict[str, float]) -> dict[str, float]:
        self.curve.append({name: value for name, value in row.items() if math.isfinite(value)})
        return self.curve[-1]

    def _write(self, row: dict[str, float]) -> None:
        """To the loggers directly, for rows that belong to no step of Lightning's loop."""
        for logger in self.loggers:
            logger.log_metrics({name: value for name, value in row.items() if name != "step"}, int(row["step"]))


def _as_tensors(row: dict[str, float]) -> dict[str, Tensor]:
    """Lightning would turn a plain number into float32."""
    return {name: torch.tensor(value, dtype=torch.float64) for name, value in row.items()}
