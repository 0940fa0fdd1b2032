"""The engine of the paper's model and of the classic presets, in which a purchase may come at any instant."""

import copy
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.continuous.forecast import ContinuousForecaster
from wtyd.engines.continuous.surface import ContinuousSurface
from wtyd.engines.options import ForecastOptions
from wtyd.engines.renewal.engine import Precision, Refitted, RenewalEngine
from wtyd.engines.renewal.state import ForecastState
from wtyd.errors import WtydError
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.mle.newton import maximize
from wtyd.inference.parallel import Columns, ProcessGroup, fill_rows
from wtyd.inference.posterior.adaptive import poisson_alive
from wtyd.inference.posterior.grid import GridPosterior
from wtyd.model.heterogeneity.distributions import GammaDistribution

GROUPS_POOLED = 4
AN_INSTANT = 1e-6  # days
COHORT_KNOTS = 9  # ages at which a cohort's purchases are worked out; the others are interpolated


class ContinuousEngine(RenewalEngine):
    name = "continuous"
    scores_are_cheap = False

    def log_likelihood(self, histories: Histories) -> Tensor:
        _refuse_ends(histories)
        return self.network.log_likelihood(histories)

    def score(self, histories: Histories, options: ForecastOptions) -> Columns:
        _refuse_ends(histories)
        forecaster, columns = ContinuousForecaster(options), dict[str, Tensor]()
        for rows, means, state in self._variational(histories) if options.variational else self._exact(histories):
            fill_rows(columns, rows, means | {"p_alive": state.p_alive} | forecaster.forecast(state), len(histories))
        return columns

    def p_alive(self, histories: Histories, variational: bool = False) -> Tensor:
        _refuse_ends(histories)
        chances = torch.empty_like(histories.total_time)
        for rows, _, state in self._variational(histories) if variational else self._exact(histories):
            chances[rows] = state.p_alive
        return chances

    def cohort_curve(self, covariates: Tensor, born: np.ndarray, dates: np.ndarray) -> np.ndarray:
        ages = (dates - born[:, None]).clip(min=0)
        knots = max(ages.max(), AN_INSTANT) * np.linspace(0, 1, COHORT_KNOTS) ** 2
        newborn, processes = Histories.newborn(covariates), ProcessGroup(device=str(self.network.device))
        counts = [self._forecaster(self.network, newborn, age, processes)().mean().item() for age in knots[1:]]
        # Rounded, since a slope of 1e-300 would overflow the interpolator.
        return PchipInterpolator(knots, np.round([0, *counts], 12))(ages)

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
        network = copy.deepcopy(self.network)
        top, converged = maximize(ContinuousSurface(network, histories, processes, allowed), steps)
        return Refitted(network, converged, top.score_covariance)

    def _forecaster(
        self, network: AmortizedModel, histories: Histories, horizon: float, processes: ProcessGroup
    ) -> Callable[[], Tensor]:
        engine, options = ContinuousEngine(network), ForecastOptions(horizon)
        return lambda: processes.map(lambda some: engine.score(some, options), histories)["expected_purchases"]

    def _gap_survival(self, histories: Histories, k: Tensor, log_rate: Tensor, waits: Tensor) -> Tensor:
        return self.population.renewal.log_survival(waits.log() + log_rate, k)

    def _exact(self, histories: Histories) -> Iterator[tuple[Tensor, Columns, ForecastState]]:
        """Groups of rows, with their posterior means and their posteriors given that they are alive."""
        population = self.population
        coordinates = population.coordinates(histories)
        for rows, nodes in _pooled(self.network.posteriors(histories, coordinates)):
            means, theta, some = nodes.summary(), population.theta(coordinates[rows]), histories[rows]
            if population.renewal.memoryless and isinstance(population.heterogeneity.rate(theta), GammaDistribution):
                nodes = poisson_alive(population, theta, some, nodes.log_likelihood)
            yield rows, means, ForecastState.exact(population, theta, some, nodes)

    def _variational(self, histories: Histories) -> Iterator[tuple[Tensor, Columns, ForecastState]]:
        """The same from the encoder's factors. The log-likelihood is still the exact one."""
        objective, log_likelihood = self._elbo(), self.log_likelihood(histories)
        for rows in torch.arange(len(histories), device=self.network.device).split(256):
            encoded = self.network.encode(histories[rows])
            q = objective.factors(encoded)
            means = {
                "rate": q.rate.mean(),
                "regularity": q.k.mean() if q.k else encoded.theta["k"],
                "log_likelihood": log_likelihood[rows],
            }
            yield rows, means, ForecastState.variational(encoded, q, objective.predictive_draws)


def _pooled(groups: Iterator[tuple[Tensor, GridPosterior]]) -> Iterator[tuple[Tensor, GridPosterior]]:
    """Join groups on the same grid. Forecasts sort customers into kinds, and few of a kind is mostly overhead."""
    for _, alike in itertools.groupby(groups, lambda group: group[1].log_rate.shape[:2]):
        while pool := list(itertools.islice(alike, GROUPS_POOLED)):
            yield torch.cat([rows for rows, _ in pool]), GridPosterior.concatenate([nodes for _, nodes in pool])


def _refuse_ends(histories: Histories) -> None:
    if histories.has_ended.any():
        raise WtydError(
            "A model in continuous time cannot use data.ended_column. Train with that setting, or remove it."
        )
