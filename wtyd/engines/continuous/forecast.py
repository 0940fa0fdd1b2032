"""Forecasts in continuous time. Quadrature gives the first purchase, and the renewal function those after it."""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor

from wtyd.engines.renewal.forecast import FAINT, FAINT_PATHS, PathForecaster, Tally
from wtyd.engines.renewal.paths import NOISE_COLUMNS, Purchases
from wtyd.engines.renewal.state import ForecastState
from wtyd.inference.parallel import Columns
from wtyd.inference.posterior.grid import select
from wtyd.model.parameters import take
from wtyd.model.renewal.function import expected_renewals
from wtyd.numerics import fast_math
from wtyd.numerics.nodes import sobol

UNLIKELY = 0.04  # below this P(alive), a quarter of the paths will do
ERRATIC = 1.3  # below this regularity, one customer's paths differ widely
PATHS, ERRATIC_PATHS = 64, 256
FEWEST_CELLS, CELLS_AT_ONCE = 2**15, 2**21


class ContinuousForecaster(PathForecaster[ForecastState]):
    def forecast(self, state: ForecastState) -> Columns:
        columns = super().forecast(state)
        if state.renewal.memoryless:
            columns |= _poisson(state, self.options.horizon, columns)
        return columns

    def paths_needed(self, state: ForecastState) -> Tensor:
        erratic = (state.weight.sum(0) * state.k).sum(0) < ERRATIC
        needed = torch.where(erratic, ERRATIC_PATHS, PATHS) // torch.where(state.p_alive < UNLIKELY, 4, 1)
        return torch.where(state.p_alive < FAINT, FAINT_PATHS, needed)

    def simulate(self, draws: ForecastState) -> Iterator[Purchases]:
        return _simulate(draws, self.options.horizon)

    def first_purchase(self, state: ForecastState, draws: ForecastState, tally: Tally) -> tuple[Tensor, Tensor, Tensor]:
        horizon = self.options.horizon
        chance, wait, weight = state.gap.ending_within(horizon)
        first = weight * state.survival(wait)
        rate = state.log_rate.clamp(max=60).exp().float()
        following = weight * expected_renewals(state.renewal, rate * (horizon - wait), state.k.float())

        def mean(values: Tensor) -> Tensor:
            return state.mean(chance * values.sum(0))

        return mean(first), mean(first * fast_math.exp(wait, -self.decay)), mean(following)

    def rate_if_alive(self, state: ForecastState, draws: ForecastState) -> Tensor:
        return state.mean_rate()


def _poisson(state: ForecastState, horizon: float, columns: Columns) -> Columns:
    """Replace the expected count by the lifetime's own formula, and scale what is derived from it."""
    rate = state.log_rate.double().clamp(max=60).exp()
    counts = state.lifetime.poisson_purchases(state.theta, state.clock, state.bought, rate, horizon)
    if counts is None:
        return {}
    expected = state.mean(counts).maximum(columns["p_active"])
    scale = expected / columns["expected_purchases"].clamp(min=1e-300)
    derived = {"discounted_purchases": scale} | ({"by_period": scale[:, None]} if "by_period" in columns else {})
    return {"expected_purchases": expected} | {name: columns[name] * factor for name, factor in derived.items()}


def _simulate(draws: ForecastState, horizon: float) -> Iterator[Purchases]:
    """Paths are drawn given that they have a purchase in the horizon, and weighted by the chance of that."""
    paths, customers = draws.k.shape
    gap, rows = draws.gap, torch.arange(customers, device=draws.k.device)
    chance = gap.chance_within(horizon)[0]
    wait = gap.wait(chance * sobol(2 + NOISE_COLUMNS, paths, rows.device)[1, :, None].float()).clamp(max=horizon)
    k, log_rate, made = draws.k, draws.log_rate[0], 0
    while True:
        number = torch.arange(made + 1, made + len(wait) + 1, device=rows.device)[:, None]
        bounded, made = wait.clamp(max=horizon), made + len(wait)
        present = (take(draws.theta, rows), draws.clock[rows], draws.bought[rows])
        survival = draws.lifetime.survival(*present, bounded, number[..., None] - 1)
        yield Purchases(rows, number, bounded, fast_math.at_most(wait, horizon), chance, survival)

        going = (wait[-1].amin(0) <= horizon).nonzero()[:, 0]
        if not len(going):
            return
        rows, k, log_rate, chance, last = (select(each, going) for each in (rows, k, log_rate, chance, wait[-1]))
        typical = ((horizon - last) * log_rate.exp()).amax(0).median().clamp(max=1e6)  # steps still to go
        stragglers = min(FEWEST_CELLS // k.numel(), 8 * made)
        ahead = max(min(int(typical) + 2, CELLS_AT_ONCE // k.numel()), stragglers, 2)
        noise = _log_noise(paths, rows.device)
        step = torch.arange(made - 1, made - 1 + ahead, device=rows.device) % len(noise)
        gaps = fast_math.exp((draws.renewal.log_quantile(noise[step, :, None], k) - log_rate).clamp_(-60, 60))
        wait = gaps.cumsum_(0).add_(last)


@cache
def _log_noise(paths: int, device: torch.device) -> Tensor:
    """[steps, paths] logs of exponential noise. Long paths go round again, each with another path's noise."""
    noise = (-sobol(2 + NOISE_COLUMNS, paths, device)[2:].log()).log().float()
    return torch.cat([noise.roll(turn, 1) for turn in range(min(paths, 32))])
