"""The base class of the two engines whose model is a renewal process with a lifetime."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.base import NUDGE, Engine, Estimates
from wtyd.engines.renewal import draws as posterior_draws
from wtyd.engines.renewal import remaining
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.mle.free_values import FreeValues
from wtyd.inference.objectives.elbo import Elbo
from wtyd.inference.parallel import Columns, ProcessGroup, fill_rows
from wtyd.inference.posterior.adaptive import DENSE


@dataclass(frozen=True)
class Precision:
    """How closely a surface follows the exact likelihood, and so what a pass over it costs.

    The continuous engine is always exact, and ignores it.
    """

    tolerance: float = 0.0
    """Newton steps end within this many nats of the top."""
    rough: bool = False
    """A rough grid has a third of the nodes, which is enough to compare forecasts."""
    most_histories: int | None = None
    """Of more distinct histories than this, a weighted sample is kept."""
    fine: bool = False
    """A fine grid has twice the nodes. The usual one moves a parameter by a standard error at 200,000 customers."""
    fast_tail: float = 1.0
    """The grid reaches at least so far into the upper tail of the prior of the rates."""
    holds_schedules: bool = False
    """Whether any schedules keep their law, so that only the habit and the two classes' shares are fitted."""


@dataclass(frozen=True)
class Refitted:
    """A copy of a model, fitted again."""

    network: AmortizedModel
    converged: bool
    information: np.ndarray
    """[N, N] on the population's free values, with any additions held still."""
    curvature: np.ndarray | None = None
    """What the steps learned of the surface. It spares a refit of the same model on like customers some passes."""
    stride: float = 1.0
    """The distinct histories for each one that was fitted."""


class RenewalEngine(Engine):
    def __init__(self, network: AmortizedModel) -> None:
        self.network, self.population = network, network.population

    @abstractmethod
    def p_alive(self, histories: Histories, variational: bool = False) -> Tensor:
        """[B] without the forecasts, which cost more where customers are seen at different dates."""

    def p_long_pause(self, histories: Histories) -> Tensor:
        """[B] the part of P(alive) in which the customer's lapse has more than the longest pause still to run."""
        return torch.zeros_like(histories.total_time)

    @abstractmethod
    def cohort_curve(self, covariates: Tensor, born: np.ndarray, dates: np.ndarray) -> np.ndarray:
        """[M, E] the mean repeat purchases, by each of `dates` [E], of a customer first seen at each of `born` [M].

        Both are days since 1970. The mean is over customers with these coded `covariates` [B, C].
        """

    @abstractmethod
    def refit(
        self,
        histories: Histories,
        steps: int,
        processes: ProcessGroup,
        precision: Precision,
        *,
        curvature: np.ndarray | None = None,
        allowed: Tensor | None = None,
    ) -> Refitted:
        """Take at most `steps` Newton steps on other customers, from this model's values. Networks keep their weights.

        Covariate effects that are not `allowed` [C, P] are held still.
        """

    @abstractmethod
    def _forecaster(
        self, network: AmortizedModel, histories: Histories, horizon: float, processes: ProcessGroup
    ) -> Callable[[], Tensor]:
        """A quick way to these customers' expected purchases [B], at the values that `network` has at each call."""

    @abstractmethod
    def _gap_survival(self, histories: Histories, k: Tensor, log_rate: Tensor, waits: Tensor) -> Tensor:
        """The log chance, up to a constant, that the gap after the last purchase outlasts `waits` [..., B] days."""

    def sample_posterior(
        self, histories: Histories, draws: int, rng: np.random.Generator, variational: bool = False
    ) -> Columns:
        histories, columns = self.population.observed(histories), dict[str, Tensor]()
        if variational:
            return posterior_draws.from_factors(self._elbo(), self.network.encode(histories), draws, rng)
        # The nodes of someone whose end is known are those of being alive until then.
        p_alive = (self.p_alive(histories) - self.p_long_pause(histories)).masked_fill(histories.has_ended, 1)
        for rows, nodes in self.network.posteriors(histories, least=DENSE):
            k, log_rate, alive = posterior_draws.from_nodes(nodes, p_alive[rows], draws, rng)
            lifetime = posterior_draws.lifetimes(
                self.population, histories[rows], k, log_rate, alive, self._gap_survival, rng
            )
            has_ended = histories.has_ended[rows]
            lifetime, alive = torch.where(has_ended, histories.ended[rows], lifetime), alive & ~has_ended
            drawn = {"rate": log_rate.exp(), "regularity": k, "lifetime": lifetime, "alive": alive}
            fill_rows(columns, rows, {name: values.T for name, values in drawn.items()}, len(histories))
        return columns

    def median_lifetime(self, histories: Histories, scores: Columns) -> np.ndarray:
        return remaining.median_lifetime(self.population, histories, scores)

    def purchases_after(self, histories: Histories, scores: Columns, days: float, discount: float) -> np.ndarray:
        return remaining.purchases_after(self.population, histories, scores, days, discount)

    def estimates(self) -> Estimates:
        free = FreeValues(self.population)
        values = free.get()
        at_bound = np.minimum(values - free.low, free.high - values) < 1e-6
        return Estimates(self.population.values(), values, at_bound, free.jacobian())

    @torch.no_grad()
    def total_gradient(self, histories: Histories, horizon: float, processes: ProcessGroup) -> np.ndarray:
        network = copy.deepcopy(self.network)
        free, intercept = FreeValues(network.population), network.population.intercept
        forecast, centre = self._forecaster(network, histories, horizon, processes), intercept.clone()
        expected = forecast()
        # One nudge of a coordinate serves its intercept and all of its covariates' effects.
        slopes = torch.zeros(len(histories), len(centre), dtype=torch.float64)
        for coordinate in free.coordinate.unique().tolist():
            intercept.copy_(centre)[coordinate] += NUDGE
            slopes[:, coordinate] = (forecast() - expected) / NUDGE
        gradient = (free.design(histories.covariates) * slopes[:, free.coordinate]).sum(0)
        return gradient.numpy() / max(float(expected.sum()), 1e-300)

    def _elbo(self) -> Elbo:
        if not isinstance(self.network.objective, Elbo):
            raise WtydError("Only a model trained with objective=elbo has variational factors. Use posterior=exact.")
        return self.network.objective
