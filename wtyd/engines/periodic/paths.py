"""Paths in whole periods, for the customers and the horizons that the renewal tables do not serve."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from wtyd.engines.renewal.forecast import FAINT, FAINT_PATHS, PathForecaster, Tally
from wtyd.engines.renewal.paths import NOISE_COLUMNS, Purchases
from wtyd.engines.renewal.state import ForecastState
from wtyd.inference.posterior.grid import select
from wtyd.model.clock import ClockTime
from wtyd.model.parameters import take
from wtyd.model.population import Population
from wtyd.model.renewal.discrete import PeriodLaw
from wtyd.numerics import fast_math
from wtyd.numerics.nodes import sobol

STEPS_AT_ONCE = 16
PATHS = 256
LONG_PATH = 25  # purchases; shorter paths differ more from each other, so there are twice as many
FARTHEST = 2**14  # periods, for the next purchase's median


@dataclass(frozen=True)
class PeriodState(ForecastState):
    population: Population
    time: ClockTime
    now: Tensor  # [B] periods
    last: Tensor  # [B] that of the last purchase

    @property
    def days(self) -> float:
        return self.population.structure.periods.days

    @cached_property
    def law(self) -> PeriodLaw:
        return self.population.period_law(self.k.double(), self.log_rate.double())

    def chance_within(self, periods: Tensor | float) -> Tensor:
        """That the censored gap ends within so many more periods."""
        reading = self.time.end(self.now + periods) - self.time.middle(self.last)
        return -(self.law.log_survival(reading) - self._log_survival_now).clamp(max=0).expm1()

    def quantile(self, probability: Tensor, most: int = FARTHEST) -> Tensor:
        """Of the whole periods that the censored gap has left to run."""
        before = torch.zeros_like(probability, dtype=torch.float64)
        for power in range(math.ceil(math.log2(most)) - 1, -1, -1):
            before = torch.where(self.chance_within(before + 2**power) < probability, before + 2**power, before)
        return (before + 1).clamp(max=most)

    def wait(self, probability: Tensor) -> Tensor:
        return (self.quantile(probability) * self.days).float()

    def mean_rate(self) -> Tensor:
        few = self.resampled(16)
        return few.law.pace(self.now.new_ones(1)).mean((0, 1, 2)) / self.days

    @cached_property
    def _log_survival_now(self) -> Tensor:
        return self.law.log_survival(self.time.end(self.now) - self.time.middle(self.last))


class PeriodForecaster(PathForecaster[PeriodState]):
    """In whole periods the paths give the first purchase too, so there need to be many."""

    def paths_needed(self, state: PeriodState) -> Tensor:
        short = (state.weight * state.log_rate).sum((0, 1)).exp() * self.options.horizon < LONG_PATH
        return torch.where(state.p_alive < FAINT, 4 * FAINT_PATHS, torch.where(short, 2 * PATHS, PATHS))

    def simulate(self, draws: PeriodState) -> Iterator[Purchases]:
        return _simulate(draws, self.options.horizon)

    def first_purchase(self, state: PeriodState, draws: PeriodState, tally: Tally) -> tuple[Tensor, Tensor, Tensor]:
        return draws.p_alive * tally.first, draws.p_alive * tally.first_value, draws.p_alive * tally.due

    def median_wait(self, state: PeriodState, draws: PeriodState) -> Tensor:
        return super().median_wait(state, state.resampled(PATHS) if len(draws.k) > PATHS else draws)

    def rate_if_alive(self, state: PeriodState, draws: PeriodState) -> Tensor:
        return draws.mean_rate()


def _simulate(draws: PeriodState, horizon: float) -> Iterator[Purchases]:
    """Each gap starts in the middle of a period, so they are drawn one after another."""
    (paths, customers), time, most = draws.k.shape, draws.time, round(horizon / draws.days)
    rows, uniforms = torch.arange(customers, device=draws.k.device), sobol(2 + NOISE_COLUMNS, paths, draws.k.device)
    chance = draws.chance_within(most)[0]
    waits = [draws.quantile(chance[None] * uniforms[1, :, None], max(most, 1))[0]]
    k, log_rate, now, made = draws.k.double(), draws.log_rate[0].double(), draws.now, 0
    while True:
        number = torch.arange(made + 1, made + len(waits) + 1, device=rows.device)[:, None]
        wait, made = torch.stack(waits).float(), made + len(waits)
        bounded = wait.clamp(max=most) * draws.days
        present = (take(draws.theta, rows), draws.clock[rows], draws.bought[rows])
        survival = draws.lifetime.survival(*present, bounded, number[..., None] - 1)
        yield Purchases(rows, number, bounded, fast_math.at_most(wait, most), chance.float(), survival)

        if not len(going := (waits[-1].amin(0) < most).nonzero()[:, 0]):
            return
        rows, k, log_rate, chance, now, at = (
            select(each, going) for each in (rows, k, log_rate, chance, now, waits[-1])
        )
        law, waits = draws.population.period_law(k, log_rate), []
        for step in range(made, made + min(2 * made, STEPS_AT_ONCE)):
            turn, column = divmod(2 * (step - 1), NOISE_COLUMNS)  # long paths go round again, with another's noise
            uniform, pick = uniforms[2 + column : 4 + column, :, None].roll(turn, 1)
            length = law.draw(time.speed(now + at) / 2, pick, uniform)
            at = (time.period(time.middle(now + at) + length) - now).round().maximum(at + 1).clamp(max=most + 1)
            waits.append(at)
