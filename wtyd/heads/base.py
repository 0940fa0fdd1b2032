"""The interface of a head: a learned factor on each customer's forecast, for what the model leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.heads.columns import scaled
from wtyd.inference.parallel import Columns
from wtyd.model.part import Part
from wtyd.model.population import Population
from wtyd.parts import Config, part_factory

LARGEST_LOG_FACTOR = 1.2  # a factor of 3.3 either way


@dataclass(frozen=True)
class HeadInputs:
    """B customers as a head meets them: their `histories` in whole periods, and what the model made of them.

    Args:
        population: The fitted population.
        histories: The customers' purchases so far.
        p_alive: [B] the chance that each has not left.
        rate_if_alive: [B] the purchases a day that each makes in the long run, if they have not left.

    Example:
        >>> log_pace = (inputs.p_alive * inputs.rate_if_alive).log()
    """

    population: Population
    histories: Histories
    p_alive: Tensor  # [B]
    rate_if_alive: Tensor  # [B] purchases a day, in the long run

    def __getitem__(self, rows: Tensor) -> "HeadInputs":
        return HeadInputs(self.population, self.histories[rows], self.p_alive[rows], self.rate_if_alive[rows])


@dataclass(frozen=True)
class Examples:
    """What a head learns from at one origin of a backtest: the model's forecast, and what the customers then did.

    Args:
        inputs: The customers as they were known at the origin.
        expected: [B] the purchases that the model forecast from there to the cutoff.
        actual: [B] the purchases that they made.

    Example:
        >>> misses = torch.cat([each.actual - each.expected for each in examples])
    """

    inputs: HeadInputs
    expected: Tensor  # [B] purchases
    actual: Tensor  # [B]

    def __getitem__(self, rows: Tensor) -> "Examples":
        return replace(self, inputs=self.inputs[rows], expected=self.expected[rows], actual=self.actual[rows])


class Head(Part, nn.Module):
    """Base class of the part `head`. A subclass gives `learn` and `forward`, and keeps what it learns in tensors.

    This class bounds the factor, keeps the base's total, and makes the other columns agree with the new forecast.
    The factor does not depend on the horizon, and P(alive) is left as it is.

    Example:
        >>> class Tenure(Head):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.register_buffer("slope", torch.zeros((), dtype=torch.float64))
        ...     def learn(self, examples): ...  # sets self.slope
        ...     def forward(self, inputs):
        ...         return self.slope * inputs.histories.total_time.log1p()
    """

    centre: Tensor
    log_level: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros((), dtype=torch.float64))
        self.register_buffer("log_level", torch.zeros((), dtype=torch.float64))

    def learn(self, examples: Sequence[Examples]) -> None:
        """Fit to the backtests, which give one set of `examples` for each origin. Only differences between customers
        matter: each origin's total has shocks of its own.
        """
        raise NotImplementedError

    def forward(self, inputs: HeadInputs) -> Tensor:
        """[B] the log of each customer's factor, up to a constant. It is zero until `learn` is called."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """What the run's summary says of it, as plain data."""
        return {}

    @torch.no_grad()
    def set_level(self, inputs: HeadInputs, expected: Tensor, log_level: float = 0.0) -> None:
        """Choose the constant so that the total of these customers' `expected` purchases moves by exp(`log_level`)."""
        shares, logs = expected / expected.sum(), self(inputs).double()
        self.centre.copy_(shares @ logs)
        self.log_level.copy_(log_level - (shares @ self._bounded(logs).exp()).log())

    @torch.no_grad()
    def factor(self, inputs: HeadInputs) -> Tensor:
        """[B] what multiplies each customer's expected purchases."""
        return (self._bounded(self(inputs).double()) + self.log_level).exp()

    def adjust(self, population: Population, histories: Histories, scores: Columns, interval: float) -> Columns:
        """The periodic engine's `scores`, corrected. Their intervals have the probability `interval`."""
        inputs = HeadInputs(population, population.observed(histories), scores["p_alive"], scores["rate_if_alive"])
        return scaled(scores, self.factor(inputs), interval)

    def _bounded(self, logs: Tensor) -> Tensor:
        return (logs - self.centre).clamp(-LARGEST_LOG_FACTOR, LARGEST_LOG_FACTOR)


def build_head(config: Config, *, trust: bool = True) -> Head:
    """A head that has learned nothing yet. Its starting weights follow `config["seed"]`."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config["seed"])
        return part_factory(config, "head", Head, trust)()
