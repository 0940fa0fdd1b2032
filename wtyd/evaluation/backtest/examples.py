"""The examples that a head learns from: a model's forecasts at earlier dates, and what followed them."""

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.periodic.rough import RoughForecast
from wtyd.engines.periodic.surface import EVERY_HISTORY_ROUGHLY, PeriodicSurface
from wtyd.evaluation.backtest.backtester import Backtester, Origin
from wtyd.heads import Examples, HeadInputs
from wtyd.heads.returners import RETURN_CHANCE, Returners
from wtyd.inference.parallel import ProcessGroup
from wtyd.model.population import Population

# No model is fitted at these origins, so there can be more of them, and further back, than the backtests have.
SHARES = (1 / 6, 2 / 6, 3 / 6, 4 / 6, 5 / 6, 1)
FURTHEST_BACK, MOST_YEARS = 0.6, 1.5


def examples_for(population: Population, backtester: Backtester) -> list[Examples]:
    """One set for each origin, the latest first. A head then learns the errors of the very model that it corrects."""

    def at(origin: Origin) -> Examples:
        inputs, expected, p_active = forecast_inputs(population, origin.past, origin.periods, backtester.processes)
        customer, actual = (torch.from_numpy(each).to(population.device) for each in (origin.rows, origin.actual))
        return Examples(inputs, customer, expected, p_active, actual.double(), by_returners(inputs, origin.periods))

    origins = backtester.rolling_origins(population, SHARES, FURTHEST_BACK, MOST_YEARS)
    return backtester.processes.side_by_side(at, origins)


def forecast_inputs(
    population: Population, histories: Histories, periods: int, processes: ProcessGroup
) -> tuple[HeadInputs, Tensor, Tensor]:
    """A head's inputs for `observed` histories, with [B] their expected purchases and [B] their chance of any."""
    forecast = RoughForecast.of(PeriodicSurface(population, histories, EVERY_HISTORY_ROUGHLY, processes), [periods])

    def moved(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(population.device)

    inputs = HeadInputs(
        population, histories.to(population.device), moved(forecast.p_alive), moved(forecast.rate_if_alive)
    )
    return inputs, moved(forecast.expected), moved(forecast.p_active)


def by_returners(inputs: HeadInputs, periods: int) -> Tensor:
    """[B] the purchases that a head adds within so many periods, for returns of those whom the model wrote off."""
    return Returners.of(inputs.population.structure, inputs.histories, inputs.p_alive, RETURN_CHANCE).expected(periods)
