"""What customers will buy within a horizon (Eq. 41), from simulated paths."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

import torch
from torch import Tensor

from wtyd.durations import YEAR
from wtyd.engines.options import ForecastOptions
from wtyd.engines.renewal.paths import Purchases, median_wait
from wtyd.engines.renewal.state import ForecastState
from wtyd.errors import WtydError
from wtyd.inference.parallel import Columns, fill_rows
from wtyd.model.lifetime.base import TimedLifetime
from wtyd.numerics import fast_math

# Most of a mature base has all but surely left, and a rough forecast of next to nothing does for them.
FAINT = 0.005  # P(alive)
FAINT_PATHS = 4
DRAWS_AT_ONCE = 2**17

State = TypeVar("State", bound=ForecastState)


class PathForecaster(ABC, Generic[State]):
    """A subclass gives the first purchase, and the count that would follow it if no one left.

    Paths supply the rest: the share of those later purchases that the customer lasts for, which varies
    little from path to path, and the shape of the count's distribution.
    """

    def __init__(self, options: ForecastOptions) -> None:
        self.options = options
        self.decay = math.log1p(options.discount) / YEAR  # the discount, as a rate a day

    @abstractmethod
    def paths_needed(self, state: State) -> Tensor:
        """[B] how many paths to simulate for each customer."""

    @abstractmethod
    def simulate(self, draws: State) -> Iterator[Purchases]:
        """Follow a path for each of `draws` until all have passed the horizon."""

    @abstractmethod
    def first_purchase(self, state: State, draws: State, tally: "Tally") -> tuple[Tensor, Tensor, Tensor]:
        """Each [B]: the chance of a purchase, its discounted value, and the count that follows if no one leaves."""

    @abstractmethod
    def rate_if_alive(self, state: State, draws: State) -> Tensor:
        """[B] the long-run purchases a day of someone who is alive."""

    def median_wait(self, state: State, draws: State) -> Tensor:
        """[B] the days to the next purchase. It must not depend on the horizon."""
        return median_wait(draws)

    def forecast(self, state: State) -> Columns:
        """Columns [B], and `by_period` [B, periods] if asked for."""
        needed = self.paths_needed(state)
        columns: Columns = {}
        for paths in needed.unique().tolist():
            width = paths if paths == FAINT_PATHS else max(paths, state.weight[..., 0].numel())
            for rows in (needed == paths).nonzero()[:, 0].split(DRAWS_AT_ONCE // width):
                results = self._forecast_some(state[rows], paths)
                fill_rows(columns, rows, {name: values.double() for name, values in results.items()}, len(needed))
        if self.options.renewal_theory:
            columns |= renewal_theory(state, self.options.horizon)
        return columns

    def _forecast_some(self, state: State, paths: int) -> Columns:
        draws = state.resampled(paths)
        tally = Tally(draws, self.simulate(draws), self.options, self.decay)
        p_active, first_value, following = self.first_purchase(draws if paths == FAINT_PATHS else state, draws, tally)
        expected = p_active + following * tally.lasting / tally.due
        scale = expected / (draws.p_alive * tally.mean).clamp(min=1e-300)
        columns = {
            "p_active": p_active.clamp(max=state.p_alive),
            "expected_purchases": expected,
            "discounted_purchases": first_value + following * tally.value / tally.due,
            "purchases_low": tally.low,
            "purchases_high": tally.high,
            "variance": (scale * draws.p_alive * tally.square - expected.square()).clamp(min=0),
            "p_alive_at_horizon": tally.alive_at_horizon,
            "median_wait": self.median_wait(state, draws),
            "rate_if_alive": self.rate_if_alive(state, draws),
        }
        if self.options.period_ends:
            shape = tally.by_period + 1e-30
            columns["by_period"] = (expected * shape / shape.sum(0)).T
        return columns


class Tally:
    """Averages over the paths, each [B], given that the customer is alive now."""

    def __init__(self, draws: ForecastState, runs: Iterable[Purchases], options: ForecastOptions, decay: float) -> None:
        paths, p_alive = len(draws.k), draws.p_alive
        horizon = torch.full_like(draws.silence, options.horizon).float()
        self.mean, self.square, self.low, self.high = p_alive.new_zeros(4, len(p_alive))
        # A trace of a purchase at the horizon keeps the shares defined where no path has a second one.
        self.due = torch.full_like(p_alive, 1e-12)
        self.lasting = self.due * draws.survival(horizon, 1)
        self.value = self.lasting * math.exp(-decay * options.horizon)
        ends = horizon.new_tensor(options.period_ends)
        self.by_period = horizon.new_zeros(len(ends), len(p_alive))
        count, chance = torch.zeros_like(draws.k), draws.k

        tail = (1 - options.interval) / 2
        for purchases in runs:
            rows, made = purchases.rows, (purchases.inside * purchases.survival).mul_(purchases.chance)
            at_least = made.mean(1).double()  # [N, b] the chance of this many purchases or more
            self.mean[rows] += at_least.sum(0)
            self.square[rows] += ((2 * purchases.number - 1) * at_least).sum(0)
            self.low[rows] += (p_alive[rows] * at_least > 1 - tail).sum(0)
            self.high[rows] += (p_alive[rows] * at_least > tail).sum(0)
            due = purchases.inside.sum(0)
            count.scatter_add_(1, rows.expand_as(due), due)
            if purchases.number[0] == 1:
                chance, self.first = purchases.chance, at_least[0]
                self.first_value = fast_math.exp(purchases.wait[0], -decay).mul_(made[0]).mean(0)
            else:
                self.due[rows] += (due * purchases.chance).mean(0)
                self.lasting[rows] += at_least.sum(0)
                self.value[rows] += fast_math.exp(purchases.wait, -decay).mul_(made).sum((0, 1)) / paths
            if len(ends):
                period = torch.bucketize(purchases.wait.flatten(0, 1), ends[:-1].contiguous())
                self.by_period[:, rows] = self.by_period[:, rows].scatter_add(0, period, made.flatten(0, 1))

        stays = torch.lerp(draws.survival(horizon), draws.survival(horizon[None], count), chance)
        self.alive_at_horizon = p_alive * stays.mean(0).clamp(max=1)


def renewal_theory(state: ForecastState, horizon: float) -> Columns:
    """The paper's shortcut, rate times time alive (Eq. 43), and its error bound (Eq. 44, for a fresh gap)."""
    if not isinstance(state.lifetime, TimedLifetime):
        raise WtydError("The renewal-theory forecast needs a lifetime that runs on the clock, not bg or mbg.")
    days_alive = state.lifetime.days_alive(state.theta, state.clock, horizon)
    return {
        "renewal_theory_purchases": state.mean(state.log_rate.double().exp()) * days_alive,
        "renewal_theory_bound": state.mean(1 + state.renewal.squared_variation(state.k.double())),
    }
