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
from wtyd.inference.posterior.shared import SharedGrids, can_share, second_opinion
from wtyd.model.population import Population
from wtyd.predict import tabulated
from wtyd.predict.correction import corrected
from wtyd.predict.forecast import forecast, renewal_theory
from wtyd.predict.options import ForecastOptions
from wtyd.predict.period_paths import PeriodState
from wtyd.predict.renewal_tables import BEYOND, LONGEST, RenewalTables
from wtyd.predict.tabulated import FAINT, Belief

_COUNTED = (
    "p_active",
    "expected_purchases",
    "discounted_purchases",
    "purchases_low",
    "purchases_high",
    "variance",
    "by_period",
)
CELLS_WAITING = 3 * 2**20
FINEST_TABLES = 1  # forecasts are smooth in k and the rate, so finer grids borrow this one's by interpolation


def score_in_periods(
    network: AmortizedModel, histories: Histories, options: ForecastOptions
) -> Iterator[tuple[Tensor, Columns]]:
    """The rows of those who share a date and a clock, with their columns."""
    population, periods = network.population, network.population.periods
    assert periods
    for date, steady, rows, some in _groups(population, histories):
        horizon, *ends = (periods.within(date, days) for days in (options.horizon, *options.period_ends))
        now = periods.index(some.now[:1])
        columns = _Scorer(network, some, options, now.item(), max(horizon, 1), ends, steady).score()
        if "correction" in population.structure:
            columns = corrected(population, some, columns, horizon, (1 - options.interval) / 2)
        if not horizon:  # no period begins so soon
            columns |= {name: 0 * columns[name] for name in _COUNTED if name in columns}
            columns["p_alive_at_horizon"] = columns["p_alive"]
        wait = (columns["median_wait"] / periods.days).round().clamp(min=1)
        yield rows, columns | {"median_wait": periods.start(now + wait) - date}


def _groups(population: Population, histories: Histories) -> Iterator[tuple[float, bool, Tensor, Histories]]:
    """A date, whether their clock is steady, and the rows and `observed` histories of some customers."""
    dates = histories.now.nan_to_num(population.structure["today"])
    for date in dates.unique_consecutive().unique().tolist():
        rows = (dates == date).nonzero()[:, 0]
        some = population.observed(histories if len(rows) == len(histories) else histories[rows])
        if not (billed := population.off_the_clock(some)).any():
            yield date, population.clock.steady, rows, some
            continue
        for steady in billed.unique().tolist():
            own = (billed == steady).nonzero()[:, 0]
            yield date, steady, rows[own], some[own]


class _Scorer:
    """Customers seen through period `now`, forecast for `horizon` periods that are cut at `ends`."""

    def __init__(
        self,
        network: AmortizedModel,
        histories: Histories,
        options: ForecastOptions,
        now: float,
        horizon: int,
        ends: list[int],
        steady: bool,
    ) -> None:
        self.network, self.population, self.histories = network, network.population, histories
        self.options, self.now, self.horizon, self.ends, self.steady = options, now, horizon, ends, steady
        self.coordinates = self.population.coordinates(histories)
        self.columns: Columns = {}

    def score(self) -> Columns:
        left = [torch.arange(len(self.histories), device=self.network.device)]
        shared = torch.full_like(self.histories.total_time, torch.nan)
        if can_share(self.population):
            self._on_shared_grids(SharedGrids.of(self.population), left)
            shared = self.columns["log_likelihood"].masked_fill(self.columns["unresolved"], torch.nan)
        if len(hard := left[-1]):
            for rows, found in self.network.posteriors(self.histories[hard], self.coordinates[hard], FINE):
                better, doubt = second_opinion(found, shared[hard[rows]])
                if better.any():
                    own, nodes = hard[rows[better]], found[better.nonzero()[:, 0]]
                    state = self._state(own, nodes.log_k, nodes.log_rate, nodes.given_alive, nodes.p_alive)
                    self._fill(own, nodes.summary() | self._by_paths(state))
                self._fill(hard[rows], {"unresolved": doubt})
        return self.columns

    def _on_shared_grids(self, grids: SharedGrids, left: list[Tensor]) -> None:
        # The full tables are large, so those who need them wait until reading them is worth its while.
        waiting: dict[int, list[tuple[Tensor, Belief]]] = {level: [] for level in range(FINEST_TABLES + 1)}
        for rows, kept, level, theta, timeline, found in grids.posteriors(self.histories, self.coordinates, left):
            summary = {name: getattr(found, name) for name in ("log_likelihood", "p_alive", "rate", "regularity")}
            self._fill(rows, summary | {"unresolved": ~kept})
            weight, grid = found.given_alive.div_(found.alive_total.float()[:, None]), grids.tables(level).grid
            if self.options.renewal_theory or self.horizon > LONGEST:
                log_k, log_rate = (each.float()[:, None].repeat(1, len(rows)) for each in (grid.log_k, grid.log_rate))
                state = self._state(rows, log_k, log_rate[None], weight.T[None], found.p_alive)
                if self.horizon > LONGEST:
                    self._fill(rows, self._by_paths(state))
                    continue
                self._fill(rows, renewal_theory(state, self.horizon * state.days))
            if (coarse := min(level, FINEST_TABLES)) < level:
                weight = grids.once(("onto", level), partial(grid.onto, grids.tables(coarse).grid))(weight)
            belief = Belief.of(self.population.lifetime, theta, timeline, weight, found.p_alive)
            faint = found.p_alive * (1 + found.rate * self.horizon * timeline.days) < FAINT
            gone, there = ((kept & side).nonzero()[:, 0] for side in (faint, ~faint))
            self._by_tables(grids, coarse, rows[gone], belief[gone], crude=True)
            waiting[coarse].append((rows[there], belief[there]))
            if sum(each.weight.numel() for _, each in waiting[coarse]) > CELLS_WAITING:
                self._by_tables(grids, coarse, *Belief.joined(waiting[coarse]))
                waiting[coarse] = []
        for level, parts in waiting.items():
            if parts:
                self._by_tables(grids, level, *Belief.joined(parts))

    def _by_tables(self, grids: SharedGrids, level: int, rows: Tensor, belief: Belief, crude: bool = False) -> None:
        if len(rows):
            key = (level, self.horizon, crude, None if self.steady else self.now)
            make = partial(RenewalTables, grids.tables(level), self.now, self.horizon, crude, self.steady)
            tables = grids.once(key, make)
            self._fill(rows, tabulated.forecast(tables, belief, self.options, self.ends))

    def _by_paths(self, state: PeriodState) -> Columns:
        # Cuts fall between periods, so that rounding cannot move a purchase across one.
        cuts = tuple((end + 0.5) * state.days for end in self.ends)
        return forecast(state, replace(self.options, horizon=self.horizon * state.days, period_ends=cuts))

    def _state(self, rows: Tensor, log_k: Tensor, log_rate: Tensor, weight: Tensor, p_alive: Tensor) -> PeriodState:
        population, histories = self.population, self.histories[rows]
        timeline = population.timeline(histories, self.horizon + BEYOND)
        parts = (population.renewal, population.lifetime, population.theta(self.coordinates[rows]))
        belief = (log_k.clamp(-8, 60).exp().float(), log_rate.float(), weight, p_alive)
        present = (histories.silence, histories.total_time, histories.frequency)
        return PeriodState(*parts, *belief, *present, population, timeline.clock, timeline.now, timeline.last)

    def _fill(self, rows: Tensor, results: Columns) -> None:
        fill_rows(self.columns, rows, results, len(self.histories))
