"""Scores in whole periods: from tables where a shared grid resolves the customer, and otherwise from paths."""

from dataclasses import replace

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.engines.options import ForecastOptions
from wtyd.engines.periodic.forecast import FAINT, Posterior, forecast, median_wait
from wtyd.engines.periodic.grids import SharedGrids, compare_with_shared, long_pause
from wtyd.engines.periodic.paths import PeriodForecaster, PeriodState
from wtyd.engines.periodic.posterior import SharedPosterior
from wtyd.engines.periodic.renewal_tables import BEYOND, LONGEST
from wtyd.engines.renewal.forecast import renewal_theory
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.parallel import Columns, fill_rows
from wtyd.inference.posterior.adaptive import FINE

CELLS_WAITING = 3 * 2**20
FINEST_TABLES = 1  # forecasts are smooth in k and the rate, so finer grids borrow this one's by interpolation


class Scorer:
    """Scores `observed` histories that share their date, and that are all subscribers or all not.

    The forecast covers `horizon` periods, which are cut at `ends`. Without `grids`, everyone takes the slow way.
    With a `rival` (see `SharedGrids.posteriors`), P(alive) and the forecast count only the event that the customer
    is a habitual buyer.
    """

    def __init__(
        self,
        network: AmortizedModel,
        grids: SharedGrids | None,
        histories: Histories,
        options: ForecastOptions,
        horizon: int,
        ends: list[int],
        steady: bool,
        rival: Tensor | None = None,
    ) -> None:
        self.rival = rival
        self.network, self.population, self.grids, self.histories = network, network.population, grids, histories
        self.options, self.horizon, self.ends, self.steady = options, horizon, ends, steady
        self.now = self.population.structure.periods.index(histories.now[:1]).item()
        # The date of the next purchase always comes from a year's tables, so that it does not move with the horizon.
        self.year = min(max(self.population.structure.periods.within(0, YEAR), 1), LONGEST)
        self.waits: list[tuple[Tensor, Tensor]] = []
        self.coordinates = self.population.coordinates(histories)
        self.columns: Columns = {}

    def score(self) -> Columns:
        left = [torch.arange(len(self.histories), device=self.network.device)]
        shared = torch.full_like(self.histories.total_time, torch.nan)
        if self.grids:
            self._on_shared_grids(self.grids, left)
            shared = self.columns["log_likelihood"].masked_fill(self.columns["unresolved"], torch.nan)
        if len(hard := left[-1]):
            for rows, found in self.network.posteriors(self.histories[hard], self.coordinates[hard], FINE):
                better, doubt = compare_with_shared(
                    found, shared[hard[rows]], bool(self.population.structure.largest_k)
                )
                if better.any():
                    own, nodes = hard[rows[better]], found[better.nonzero()[:, 0]]
                    nodes = replace(nodes, p_alive=self._weighed(own, nodes.p_alive, nodes.log_likelihood))
                    capped = replace(nodes, log_k=self.population.capped(nodes.log_k.clamp(max=200).exp()).log())
                    state = self._state(own, nodes.log_k, nodes.log_rate, nodes.given_alive, nodes.p_alive)
                    self._fill(own, capped.summary() | self._by_paths(state))
                    if self.population.longest_pause:
                        paused = nodes.p_alive * long_pause(self.population, self.histories[own], nodes)
                        self._fill(own, {"p_long_pause": paused})
                self._fill(hard[rows], {"unresolved": doubt})
        return self.columns

    def _on_shared_grids(self, grids: SharedGrids, left: list[Tensor]) -> None:
        # The full tables are large, so those who need them wait until reading them is worth its while.
        waiting: dict[int, list[tuple[Tensor, Posterior]]] = {level: [] for level in range(FINEST_TABLES + 1)}
        for rows, kept, level, theta, timeline, found in grids.posteriors(
            self.histories, self.coordinates, left, self.rival
        ):
            found = replace(found, p_alive=self._weighed(rows, found.p_alive, found.log_likelihood))
            summary = {name: getattr(found, name) for name in ("log_likelihood", "p_alive", "rate", "regularity")}
            if self.population.longest_pause:
                summary["p_long_pause"] = found.p_alive * grids.tables(level).long_pause(found, timeline)
            self._fill(rows, summary | {"unresolved": ~kept})
            weight, grid = found.given_alive.div_(found.alive_total.float()[:, None]), grids.tables(level).grid
            if self.options.renewal_theory or self.horizon > LONGEST:
                log_k, log_rate = (each.float()[:, None].repeat(1, len(rows)) for each in (grid.log_k, grid.log_rate))
                state = self._state(rows, log_k, log_rate[None], weight.T[None], found.p_alive)
                if self.horizon > LONGEST:
                    self._fill(rows, self._by_paths(state))
                else:
                    self._fill(rows, renewal_theory(state, self.horizon * state.days))
            if (coarse := min(level, 0 if self.options.shape_only else FINEST_TABLES)) < level:
                weight = grids.transfer(weight, level, coarse)
            posterior = Posterior.of(self.population.lifetime, theta, timeline, weight, found.p_alive)
            if self.horizon != self.year and not self.options.shape_only:
                for crude, some in zip(
                    (True, False), _faint_or_not(found, kept, self.year * timeline.days), strict=True
                ):
                    if len(some):
                        tables = grids.forecasts(coarse, self.now, self.year, crude, self.steady)
                        self.waits.append((rows[some], median_wait(tables, posterior[some])))
            if self.horizon > LONGEST:
                continue
            gone, there = _faint_or_not(found, kept, self.horizon * timeline.days)
            self._by_tables(grids, coarse, rows[gone], posterior[gone], crude=True)
            waiting[coarse].append((rows[there], posterior[there]))
            if sum(each.weight.numel() for _, each in waiting[coarse]) > CELLS_WAITING:
                self._by_tables(grids, coarse, *Posterior.joined(waiting[coarse]))
                waiting[coarse] = []
        for level, parts in waiting.items():
            if parts:
                self._by_tables(grids, level, *Posterior.joined(parts))
        for rows, wait in self.waits:
            self._fill(rows, {"median_wait": wait})

    def _weighed(self, rows: Tensor, p_alive: Tensor, log_likelihood: Tensor) -> Tensor:
        p_alive = p_alive * ~self.histories.has_ended[rows]
        return p_alive if self.rival is None else p_alive * (log_likelihood - self.rival[rows]).sigmoid()

    def _by_tables(
        self, grids: SharedGrids, level: int, rows: Tensor, posterior: Posterior, crude: bool = False
    ) -> None:
        if len(rows):
            tables = grids.forecasts(level, self.now, self.horizon, crude, self.steady)
            self._fill(rows, forecast(tables, posterior, self.options, self.ends))

    def _by_paths(self, state: PeriodState) -> Columns:
        # Cuts fall between periods, so that rounding cannot move a purchase across one.
        cuts = tuple((end + 0.5) * state.days for end in self.ends)
        options = replace(self.options, horizon=self.horizon * state.days, period_ends=cuts)
        return PeriodForecaster(options).forecast(state)

    def _state(self, rows: Tensor, log_k: Tensor, log_rate: Tensor, weight: Tensor, p_alive: Tensor) -> PeriodState:
        population, histories = self.population, self.histories[rows]
        timeline = population.timeline(histories, max(self.horizon, self.year) + BEYOND)
        parts = (population.renewal, population.lifetime, population.theta(self.coordinates[rows]))
        posterior = (log_k.clamp(-8, 60).exp().float(), log_rate.float(), weight, p_alive)
        present = (histories.silence, histories.total_time, histories.frequency)
        return PeriodState(*parts, *posterior, *present, population, timeline.clock, timeline.now, timeline.last)

    def _fill(self, rows: Tensor, results: Columns) -> None:
        fill_rows(self.columns, rows, results, len(self.histories))


def _faint_or_not(found: SharedPosterior, kept: Tensor, days: float) -> tuple[Tensor, Tensor]:
    """The places of the `kept` customers who will hardly buy within so many `days`, and of the others."""
    faint = found.p_alive * (1 + found.rate * days) < FAINT
    return (kept & faint).nonzero()[:, 0], (kept & ~faint).nonzero()[:, 0]
