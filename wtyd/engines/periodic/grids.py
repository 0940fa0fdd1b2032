"""Send each customer to the coarsest shared grid that resolves them. What none does is left to adaptive quadrature."""

import copy
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.periodic.posterior import SharedPosterior, Tables
from wtyd.engines.periodic.renewal_tables import RenewalTables
from wtyd.engines.periodic.shared_grid import SharedGrid
from wtyd.inference.posterior.grid import GridPosterior
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.model.renewal.discrete import Timeline
from wtyd.model.schedules.likelihood import beats_poisson

GAPS = (4, 16, 64, 256)  # that each grid is made for; it is tried first for up to an eighth more
# Of the error's bound, which is often twenty times too high: neighbouring rows err in opposite ways. The finest grid's
# answer is kept up to the second figure, to be checked by adaptive quadrature.
TOLERANCE, LAST_TOLERANCE = 0.05, 0.5
AGREEMENT, CAPPED_AGREEMENT = 0.01, 0.1  # nats; the second is for the few very long histories that a cap on k leaves
MOST_OVERSHOOT = 2.0  # nats that a node on the very top of a narrow peak can add; any more is a peak that was missed
# A peak that falls between a grid's nodes loses under a nat for each time that it has the gaps which the grid is made
# for. So many more nats are allowed besides.
MOST_MISSED = 4.0
OUTDONE = 12.0  # nats by which another class must win beyond that, for the habit to be left out
FINE_TAIL = 1e-7  # of the priors, beyond each end of the finer grids
MOST_NODES = 50_000  # on a steady clock; the tables of any other have four times the rows
CELLS_AT_ONCE = 3 * 2**19  # each run of customers costs some 10 ms of Python; more costs memory
FEWEST_AT_ONCE = 64  # customers
ROUNDING = 0.125  # of the log parameters that lay out the grids, so that nearly equal models have the same grids
# Forecast tables can take hundreds of megabytes for each horizon. One call may alternate between a few of them:
# the forecast's, the holdout's and that of an unlimited value. Between calls only small tables are kept.
HORIZONS_KEPT = 3
BYTES_KEPT = 2**26


def can_share(population: Population) -> bool:
    """Nodes cannot be shared if covariates give each customer a fixed k of their own."""
    return not ("k" in population.names and bool(population.prior.movable[population.names.index("k")]))


class SharedGrids:
    """The grids of one population, with their tables. Each is built when it is first needed. Threads may share them."""

    def __init__(self, population: Population) -> None:
        self.population = copy.deepcopy(population).requires_grad_(False)
        self.population.intercept.copy_(_rounded(population))
        self._lock = threading.RLock()
        self._tables: dict[int, Tables] = {}
        self._shifted: Tables | None = None
        self._transfers: dict[tuple[int, int], Callable[[Tensor], Tensor]] = {}
        self._forecasts: dict[tuple[int, float], dict[tuple[int, bool, bool], RenewalTables]] = {}
        most = MOST_NODES / (1 if population.clock.steady else 4) / self.tables(0).nodes
        self.levels = 1 + sum(3.5**level < most for level in range(1, len(GAPS)))  # how the nodes grow

    def tables(self, level: int) -> Tables:
        with self._lock:
            if level not in self._tables:
                margin = self.population.spread + ROUNDING / 2
                # Heavy buyers lie far out in the priors. The finer grids all reach equally far, to share forecasts.
                reach: dict[str, Any] = {"tail": FINE_TAIL} if level else {"oval": True}
                self._tables[level] = Tables(
                    self.population, SharedGrid.of(self.population, GAPS[level], margin, **reach)
                )
            return self._tables[level]

    def transfer(self, weight: Tensor, level: int, coarser: int) -> Tensor:
        """Move posterior weights [B, N] from one grid to a coarser one."""
        with self._lock:
            if (level, coarser) not in self._transfers:
                self._transfers[level, coarser] = self.tables(level).grid.onto(self.tables(coarser).grid)
        return self._transfers[level, coarser](weight)

    def forecasts(self, level: int, now: float, horizon: int, crude: bool, steady: bool) -> RenewalTables:
        """The tables for `horizon` periods after period `now`, on one grid."""
        with self._lock:
            when = (horizon, 0.0 if self.population.clock.steady else now)
            made = self._forecasts[when] = self._forecasts.pop(when, {})  # the latest come last
            for old in list(self._forecasts)[:-HORIZONS_KEPT]:
                del self._forecasts[old]
            if (level, crude, steady) not in made:
                made[level, crude, steady] = RenewalTables(self.tables(level), now, horizon, crude, steady)
            return made[level, crude, steady]

    def release_memory(self) -> None:
        with self._lock:
            held = sum(tables.nbytes for made in self._forecasts.values() for tables in made.values())
            if held > BYTES_KEPT:
                self._forecasts.clear()

    def posteriors(
        self, histories: Histories, coordinates: Tensor, left: list[Tensor], rival: Tensor | None = None
    ) -> Iterator[tuple[Tensor, Tensor, int, Theta, Timeline, SharedPosterior]]:
        """In groups, by date of last purchase: rows, which of them to keep, the grid, and what was worked out.

        The rows that stay in doubt are added to `left`. A customer's grid depends on their own history alone.
        `rival` [B] is the log-likelihood under another class, plus its prior log odds. Where that class wins by far,
        the habit needs no fine grid.
        """
        population = self.population
        level_of = torch.bucketize(
            histories.frequency, histories.frequency.new_tensor(GAPS[: self.levels - 1]) * 9 // 8
        )
        if rival is not None:
            level_of *= ~beats_poisson(histories, rival)
        order = (histories.silence.round() + 1e7 * histories.now.round()).argsort()
        same = population.is_uniform
        for level in range(self.levels):
            if not len(due := order[level_of[order] == level]):
                continue
            tables, is_finest = self.tables(level), level + 1 == self.levels
            keep_below, settle_below = TOLERANCE, TOLERANCE
            if is_finest and population.structure.largest_k:  # which leaves no needle for the grid to miss
                keep_below, settle_below = math.inf, LAST_TOLERANCE
            elif is_finest:
                keep_below = LAST_TOLERANCE
            for rows in due.split(max(CELLS_AT_ONCE // max(tables.nodes, 128), FEWEST_AT_ONCE)):
                theta = population.theta(coordinates[rows[:1] if same else rows])
                timeline = population.timeline(histories[rows])
                posterior = tables.posterior(theta, timeline)
                error = tables.error(posterior, timeline.histories)
                if rival is not None:
                    missed = _most_missed(timeline.histories, level)
                    error = error * (posterior.log_likelihood + missed - rival[rows]).sigmoid()
                kept = (error < keep_below) & posterior.log_likelihood.isfinite()
                in_doubt = ~kept | (error > settle_below)
                if is_finest and population.structure.largest_k and len(some := in_doubt.nonzero()[:, 0]):
                    other = self._between_nodes(histories[rows[some]], coordinates[rows[some]])
                    in_doubt[some] = ~((other - posterior.log_likelihood[some]).abs() < 2 * CAPPED_AGREEMENT)
                level_of[rows[in_doubt]] = level + 1
                yield rows, kept, level, theta, timeline, posterior
        left.append((level_of == self.levels).nonzero()[:, 0])

    def is_outdone(self, histories: Histories, rival: Tensor) -> Tensor:
        """[B] whether a `rival` (see `posteriors`) leaves the habit no chance, even if each gap had its best node.

        That takes no posterior to see. On an uneven clock it would, so there no one is outdone.
        """
        if not self.population.clock.steady or not len(histories.gaps):
            return torch.zeros_like(rival, dtype=torch.bool)
        days = self.population.structure.periods.days
        lengths = (histories.gaps / days).round_().long()
        seen = lengths.bincount().nonzero()[:, 0]
        log_chances = self.tables(0).gaps.log_chances(seen.double() - 0.5, torch.arange(len(seen), device=seen.device))
        best = rival.new_zeros(int(seen[-1]) + 1).index_copy_(0, seen, log_chances.amax(1).double() - math.log(days))
        return rival > histories.sum(best.index_select(0, lengths)) + _most_missed(histories, 0) + OUTDONE

    def _between_nodes(self, histories: Histories, coordinates: Tensor) -> Tensor:
        """[B] log-likelihoods on a grid like the finest, whose nodes lie halfway between that one's.

        A trapezoid rule's error changes its sign there, so the two differ by about twice that error. They differ too
        where a posterior presses against their ends.
        """
        population = self.population
        with self._lock:
            if self._shifted is None:
                gaps, margin = GAPS[self.levels - 1], population.spread + ROUNDING / 2
                grid = SharedGrid.of(population, gaps, margin, tail=FINE_TAIL, with_errors=False, shifted=True)
                self._shifted = Tables(population, grid)
        return self._shifted.posterior(population.theta(coordinates), population.timeline(histories)).log_likelihood


def compare_with_shared(adaptive: GridPosterior, shared: Tensor, capped: bool) -> tuple[Tensor, Tensor]:
    """[B] where the adaptive answer should replace a `shared` log-likelihood (NaN for none), and where doubt is left.

    Lapses can give a posterior two peaks. Adaptive nodes may miss one, and then come out too low. Where k is
    `capped`, the shared grid is close enough to tell when they have.
    """
    lead = adaptive.log_likelihood.detach() - shared
    differ = ~(lead.abs() < (CAPPED_AGREEMENT if capped else AGREEMENT))
    if capped:
        differ &= ~(lead < -MOST_OVERSHOOT)
    return differ & ~(adaptive.unresolved & (lead < 0)), differ & adaptive.unresolved


def long_pause(population: Population, histories: Histories, adaptive: GridPosterior) -> Tensor:
    """[B] as `Tables.long_pause`, on each customer's own nodes."""
    law = population.period_law(adaptive.log_k.clamp(-8, 60).exp().double(), adaptive.log_rate.double())
    return (adaptive.given_alive * law.long_pause(population.timeline(histories).age, population.longest_pause)).sum(
        (0, 1)
    )


def _most_missed(histories: Histories, level: int) -> Tensor:
    return MOST_MISSED + histories.frequency / GAPS[level]


def _rounded(population: Population) -> Tensor:
    intercept = population.intercept.detach()
    exact = torch.tensor([name == "k" for name in population.names], device=intercept.device)
    laid_out = torch.tensor([block != "lifetime" for block in population.blocks], device=intercept.device)
    return torch.where(exact, intercept, (intercept / ROUNDING).round() * ROUNDING) * laid_out
