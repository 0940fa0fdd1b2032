"""Scores under a whole-period model: from tables where a shared grid resolves the customer, else from paths."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.parallel import Columns, fill_rows
from wtyd.inference.posterior.adaptive import FINE
from wtyd.inference.posterior.shared import SharedGrids, can_share
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.predict import tabulated
from wtyd.predict.correction import corrected
from wtyd.predict.forecast import forecast, renewal_theory
from wtyd.predict.options import ForecastOptions
from wtyd.predict.period_paths import PeriodState
from wtyd.predict.renewal_tables import LONGEST, RenewalTables

_COUNTED = (
    "p_active",
    "expected_purchases",
    "discounted_purchases",
    "purchases_low",
    "purchases_high",
    "variance",
    "by_period",
)
FINEST_TABLES = 1  # forecasts are smooth in k and the rate, so finer grids borrow this one's by interpolation


def score_in_periods(
    network: AmortizedModel, histories: Histories, options: ForecastOptions
) -> Iterator[tuple[Tensor, Columns]]:
    """Groups of rows with their columns. A later group may do some of an earlier one's rows again, and better."""
    population, periods = network.population, network.population.periods
    assert periods
    dates = histories.now.nan_to_num(population.structure["today"])
    for date in dates.unique().tolist():
        rows = (dates == date).nonzero()[:, 0]
        some = population.observed(histories if len(rows) == len(histories) else histories[rows])
        horizon, *ends = (periods.within(date, days) for days in (options.horizon, *options.period_ends))
        now = periods.index(some.now[:1])
        for part, columns in _score(network, some, options, now.item(), max(horizon, 1), ends):
            if "correction" in population.structure:
                columns = corrected(population, some[part], columns, horizon, (1 - options.interval) / 2)
            if not horizon:  # no period begins so soon
                columns |= {name: 0 * columns[name] for name in _COUNTED if name in columns}
            wait = (columns["median_wait"] / periods.days).round().clamp(min=1)
            yield rows[part], columns | {"median_wait": periods.start(now + wait) - date}


def _score(
    network: AmortizedModel, histories: Histories, options: ForecastOptions, now: float, horizon: int, ends: list[int]
) -> Iterator[tuple[Tensor, Columns]]:
    population, left = network.population, list[Tensor]()
    coordinates = population.coordinates(histories)

    def by_paths(rows: Tensor, *belief: Tensor) -> tuple[PeriodState, ForecastOptions]:
        state = _state(population, population.theta(coordinates[rows]), histories[rows], horizon, *belief)
        # Cuts fall between periods, so that rounding cannot move a purchase across one.
        cuts = tuple((end + 0.5) * state.days for end in ends)
        return state, replace(options, horizon=horizon * state.days, period_ends=cuts)

    if not can_share(population):
        left.append(torch.arange(len(histories), device=network.device))
    else:
        grids = SharedGrids.of(population)
        for rows, resolved, level, theta, timeline, posterior in grids.posteriors(histories, coordinates, left):
            if not resolved.any():
                continue
            weight, p_alive = posterior.given_alive.div_(posterior.alive_total.float()[:, None]), posterior.p_alive
            grid, coarse = grids.tables(level).grid, min(level, FINEST_TABLES)
            summary = {name: getattr(posterior, name) for name in ("log_likelihood", "p_alive", "rate", "regularity")}
            summary["unresolved"] = ~resolved
            if options.renewal_theory or horizon > LONGEST:
                log_k, log_rate = (each.float()[:, None].repeat(1, len(rows)) for each in (grid.log_k, grid.log_rate))
                state, asked = by_paths(rows, log_k, log_rate[None], weight.T[None], p_alive)
                summary |= renewal_theory(state, asked.horizon) if options.renewal_theory else {}
            if horizon > LONGEST:
                yield rows, summary | forecast(state, asked)
                continue
            if coarse < level:
                weight = grids.once(("onto", level), partial(grid.onto, grids.tables(coarse).grid))(weight)
            faint = p_alive * (1 + posterior.rate * horizon * timeline.days) < tabulated.FAINT
            columns: Columns = {}
            for crude in faint.unique().tolist():
                key, part = (
                    (coarse, horizon, crude, None if population.clock.steady else now),
                    (faint == crude).nonzero()[:, 0],
                )
                tables = grids.once(key, partial(RenewalTables, grids.tables(coarse), now, horizon, crude))
                belief = tabulated.Belief.of(population.lifetime, theta, timeline, weight, p_alive)[part]
                fill_rows(columns, part, tabulated.forecast(tables, belief, options, ends), len(rows))
            yield rows, summary | columns
    if len(hard := left[0]):
        for rows, nodes in network.posteriors(histories[hard], coordinates[hard], FINE):
            state, asked = by_paths(hard[rows], nodes.log_k, nodes.log_rate, nodes.given_alive, nodes.p_alive)
            yield hard[rows], nodes.summary() | forecast(state, asked)


def _state(
    population: Population,
    theta: Theta,
    histories: Histories,
    horizon: int,
    log_k: Tensor,
    log_rate: Tensor,
    *rest: Tensor,
) -> PeriodState:
    timeline, (weight, p_alive) = population.timeline(histories, horizon + 800), rest
    belief = (log_k.clamp(-8, 60).exp().float(), log_rate.float(), weight, p_alive)
    present = (histories.silence, histories.total_time, histories.frequency)
    parts = (population.renewal, population.lifetime, theta)
    return PeriodState(*parts, *belief, *present, population, timeline.clock, timeline.now, timeline.last)
