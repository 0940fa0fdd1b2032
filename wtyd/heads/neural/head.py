"""The neural head: encoders of the chosen class, which read each history in its order."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.errors import WtydError
from wtyd.heads import linear
from wtyd.heads.base import Head
from wtyd.heads.examples import FOLDS, Examples, HeadInputs, HeadTrainer
from wtyd.heads.neural.inputs import CONTEXT, Reading
from wtyd.inference.encoders.base import Encoder

CARRIED_OVER = 0.85
"""The share of what the networks learned that is used. They are validated on other customers, but not on other times.

From 0.7 to 0.85 did better than all of it, on real logs.
"""


class NeuralHead(Head):
    """Corrects the model's forecast by the mean of three networks, each an encoder of the class that `encoder` names.

    Each network starts from a linear head, learns from two thirds of the customers and is validated on the others.
    It gives a factor for the count of purchases, and one for the hazard of the first.

    Args:
        steps: The most gradient steps.
        batch_size: The examples in a step, over all devices. An example is a customer at one origin.
        lr: AdamW's learning rate.
        weight_decay: AdamW's weight decay.
        every: The steps between validations.
        patience: Training stops after this many validations without a gain.
        examples: The most examples to learn from. Of more, those with the larger forecasts are preferred.

    Example:
        >>> wtyd.fit(orders, "head=neural", "encoder=gru", "head.steps=1000")
    """

    reads_amounts = True
    largest_log_factor = 2.0
    coefficients: Tensor
    context_mean: Tensor
    context_sd: Tensor
    strength: Tensor

    def __init__(
        self,
        steps: int = 200,
        batch_size: int = 512,
        lr: float = 5e-3,
        weight_decay: float = 0.1,
        every: int = 20,
        patience: int = 3,
        examples: int = 30_000,
    ) -> None:
        super().__init__()
        counts = {"steps": steps, "batch_size": batch_size, "every": every, "patience": patience, "examples": examples}
        for name, count in counts.items():
            if isinstance(count, bool) or not isinstance(count, int) or count < 1:
                raise WtydError(f"head.{name}={count} must be a whole number of at least 1.")
        for name, number in {"lr": lr, "weight_decay": weight_decay}.items():
            if not isinstance(number, int | float) or not 0 <= number <= 10:
                raise WtydError(f"head.{name}={number} must be a number from 0 to 10.")
        self.steps, self.batch_size, self.lr, self.weight_decay = steps, batch_size, lr, weight_decay
        self.every, self.patience, self.most_examples = every, patience, examples
        self.encoders: list[Encoder] = []

    def build(self, encoder: Callable[..., Encoder], covariates: int) -> None:
        self.encoders = [encoder(2, CONTEXT + covariates) for _ in range(FOLDS)]
        for each in self.encoders:
            each.read_in_order()
        self.networks = nn.ModuleList(self.encoders)
        self.register_buffer("coefficients", torch.zeros(FOLDS, len(linear.FEATURES), dtype=torch.float64))
        self.register_buffer("context_mean", torch.zeros(CONTEXT + covariates, dtype=torch.float64))
        self.register_buffer("context_sd", torch.ones(CONTEXT + covariates, dtype=torch.float64))
        self.register_buffer("strength", torch.tensor(CARRIED_OVER, dtype=torch.float64))

    def fit(self, examples: Sequence[Examples], trainer: HeadTrainer) -> list[Tensor]:
        from wtyd.heads.neural.training import train  # scoring is spared the import of Lightning

        readings = [Reading.of(each.inputs) for each in examples]
        train(self, examples, readings, trainer)
        outputs = []
        with torch.no_grad():
            for each, reading in zip(examples, readings, strict=True):
                output = each.expected.new_zeros(len(each.expected), 2)
                for fold in range(FOLDS):
                    if len(rows := (each.fold == fold).nonzero()[:, 0]):
                        own = reading[rows]
                        output[rows] = self.member(fold, own, self.features(own, _gap(each.inputs))).double()
                outputs.append(self.strength * output)
        return outputs

    def forward(self, inputs: HeadInputs) -> Tensor:
        reading = Reading.of(inputs)
        features = self.features(reading, _gap(inputs))
        return self.strength * torch.stack([self.member(fold, reading, features) for fold in range(FOLDS)]).mean(0)

    def describe(self) -> dict[str, Any]:
        """The linear head from which the networks started."""
        return dict(zip(linear.FEATURES, self.coefficients.mean(0).tolist(), strict=True))

    @torch.no_grad()
    def standardize(self, histories: Histories, context: Tensor, gap: Tensor) -> None:
        """Take the scale of every input from the examples."""
        mean = context.nanmean(0).nan_to_num(0)
        self.context_mean.copy_(mean)
        self.context_sd.copy_((context - mean).nan_to_num(0).square().mean(0).sqrt().clamp(min=0.2))
        for each in self.encoders:
            each.standardize(histories, gap)

    def features(self, reading: Reading, gap: Tensor) -> Tensor:
        """[B, features] the encoders' fixed features, which are the same for all three."""
        return self.encoders[0].standardized(reading.histories, gap)

    def member(self, fold: int, reading: Reading, features: Tensor) -> Tensor:
        """[B, 2] from the network that did not learn from the customers of `fold`."""
        context = ((reading.context - self.context_mean) / self.context_sd).nan_to_num(0).clamp(-6, 6)
        count, hazard = self.encoders[fold].from_features(features, reading.histories, context).T
        start = (reading.context - self.context_mean)[:, : len(linear.FEATURES)] @ self.coefficients[fold]
        return torch.stack([count + start.float(), hazard], 1)


def _gap(inputs: HeadInputs) -> Tensor:
    return inputs.p_alive.new_tensor(inputs.population.structure.typical_gap)
