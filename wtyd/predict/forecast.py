"""What customers will buy within a horizon (Eq. 41)."""

import math

import torch

from wtyd.durations import YEAR
from wtyd.errors import WtydError
from wtyd.inference.parallel import Columns, fill_rows
from wtyd.model.lifetime.base import TimedLifetime
from wtyd.model.renewal.function import expected_renewals
from wtyd.numerics import fast_math
from wtyd.predict.options import ForecastOptions
from wtyd.predict.paths import median_wait, simulate
from wtyd.predict.period_paths import PeriodState, simulate_periods
from wtyd.predict.state import ForecastState

# Most of a mature base has all but surely left, and a rough forecast of next to nothing does for them.
FAINT, UNLIKELY = 0.005, 0.04  # P(alive)
ERRATIC = 1.3  # below this regularity one customer's paths differ widely
FAINT_PATHS, PATHS, ERRATIC_PATHS = 4, 64, 256
LONG_PATH = 25  # purchases
DRAWS_AT_ONCE = 2**17


def forecast(state: ForecastState, options: ForecastOptions) -> Columns:
    """Columns [B], and `by_period` [B, periods] if asked for."""
    erratic = (state.weight.sum(0) * state.k).sum(0) < ERRATIC
    needed = torch.where(erratic, ERRATIC_PATHS, PATHS) // torch.where(state.p_alive < UNLIKELY, 4, 1)
    needed[state.p_alive < FAINT] = FAINT_PATHS
    if isinstance(state, PeriodState):  # the paths give everything, so they need to be many unless they are long
        short = (state.weight * state.log_rate).sum((0, 1)).exp() * options.horizon < LONG_PATH
        needed = torch.where(
            state.p_alive < FAINT, 4 * FAINT_PATHS, torch.where(short, 2 * ERRATIC_PATHS, ERRATIC_PATHS)
        )
    columns: Columns = {}
    for paths in needed.unique().tolist():
        width = paths if paths == FAINT_PATHS else max(paths, state.weight[..., 0].numel())
        for rows in (needed == paths).nonzero()[:, 0].split(DRAWS_AT_ONCE // width):
            part = state[rows]
            draws = part.resampled(paths)
            results = _forecast(draws if paths == FAINT_PATHS else part, draws, options)
            fill_rows(columns, rows, {name: values.double() for name, values in results.items()}, len(needed))
    if state.renewal.memoryless and not isinstance(state, PeriodState):
        columns |= _poisson(state, options.horizon, columns)
    if not isinstance(state, PeriodState):
        columns["rate_if_alive"] = state.mean_rate()
    return columns | (renewal_theory(state, options.horizon) if options.renewal_theory else {})


def _forecast(state: ForecastState, draws: ForecastState, options: ForecastOptions) -> Columns:
    """Quadrature gives the first purchase, and the count that would follow it if no one left.

    Paths supply the rest: the share of those later purchases that the customer lasts for, which varies
    little from path to path, and the shape of the count's distribution.
    """
    horizon, decay = options.horizon, math.log1p(options.discount) / YEAR
    tally = _Tally(draws, options, decay)
    if isinstance(draws, PeriodState):
        p_active, first_value, following = (
            draws.p_alive * each for each in (tally.first, tally.first_value, tally.due)
        )
    else:
        chance, wait, weight = state.gap.ending_within(horizon)
        first = weight * state.survival(wait)
        rate = state.log_rate.clamp(max=60).exp().float()
        following = weight * expected_renewals(state.renewal, rate * (horizon - wait), state.k.float())
        p_active, first_value, following = (
            state.mean(chance * values.sum(0)) for values in (first, first * fast_math.exp(wait, -decay), following)
        )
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
        "median_wait": median_wait(draws),
    }
    if isinstance(draws, PeriodState):
        columns["rate_if_alive"] = draws.mean_rate()
    if options.period_ends:
        shape = tally.by_period + 1e-30
        columns["by_period"] = (expected * shape / shape.sum(0)).T
    return columns


class _Tally:
    """Averages over the paths, each [B], given that the customer is alive now."""

    def __init__(self, draws: ForecastState, options: ForecastOptions, decay: float) -> None:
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
        in_periods = isinstance(draws, PeriodState)
        for purchases in (simulate_periods if in_periods else simulate)(draws, options.horizon):  # type: ignore[arg-type]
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


def renewal_theory(state: ForecastState, horizon: float) -> Columns:
    """The paper's shortcut, rate times time alive (Eq. 43), and its error bound (Eq. 44, for a fresh gap)."""
    if not isinstance(state.lifetime, TimedLifetime):
        raise WtydError("The renewal-theory forecast needs a lifetime that runs on the clock, not bg or mbg.")
    days_alive = state.lifetime.days_alive(state.theta, state.clock, horizon)
    return {
        "renewal_theory_purchases": state.mean(state.log_rate.double().exp()) * days_alive,
        "renewal_theory_bound": state.mean(1 + state.renewal.squared_variation(state.k.double())),
    }
