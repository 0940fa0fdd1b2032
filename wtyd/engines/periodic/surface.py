"""The likelihood of a whole-period model in all its values at once, the additions' among them.

It is summed on one fixed shared grid with the prior normalized there, so it is the smooth and exact likelihood of a
slightly coarser model. That is what makes it quick enough to refit at every origin of a backtest.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.engines.periodic.all_values import AllValues
from wtyd.engines.periodic.gap_tables import COARSE, MEDIUM, Steps
from wtyd.engines.periodic.posterior import SharedPosterior, Tables
from wtyd.engines.periodic.shared_grid import SharedGrid
from wtyd.engines.renewal.engine import Precision
from wtyd.engines.schedules.fitting import ScheduleFit
from wtyd.inference.mle import newton
from wtyd.inference.mle.surface import Point
from wtyd.inference.parallel import ProcessGroup
from wtyd.model.clock import KNOTS
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.model.renewal.discrete import Timeline
from wtyd.model.schedules.likelihood import ScheduleLikelihood, SchedulePosterior, beats_poisson, mixed
from wtyd.numerics.distinct import distinct_rows

AT_ONCE = 3000  # histories
# The grids' steps and tails (see `SharedGrid.of`), and about the most nodes, which a pass costs in proportion to.
ROUGH, FITTING, FINE_FITTING = (2.4, 3e-3, 450), (1.8, 1e-4, 1000), (1.3, 1e-5, 3000)
MARGIN = 0.3  # how far the log rate may move before the grid has to be laid out again
MOST_LAYOUTS = 4  # of the grid, in one fit
MOST_ROUNDS = 6  # of fitting the schedules and then the habit
SETTLED_ODDS = 15.0  # the log odds of a schedule at which a history has no say in the habit
SETTLED_STRIDE = 16  # of such histories, one in so many is kept for the Newton steps
FEW_HABITS = 0.1  # where the habit has a smaller share of the purchases, a coarse grid does for it
ROUND_TOLERANCE = 4  # times that of the Newton steps: a round in which the schedules gain less is the last
Result = TypeVar("Result")


EVERY_HISTORY = Precision()
EVERY_HISTORY_ROUGHLY = Precision(rough=True, fast_tail=1e-8)  # for forecasts, of which heavy buyers make much


@dataclass(frozen=True)
class Piece:
    """Some distinct histories, with what one pass has worked out for them."""

    repeats: Tensor  # [B] how many customers each stands for
    tables: Tables
    theta: Theta
    timeline: Timeline
    posterior: SharedPosterior  # given that they are habitual buyers
    on_schedule: SchedulePosterior | None

    def mixture(self) -> tuple[Tensor, Tensor]:
        """[B] the log-likelihood, and the chance of being on a schedule."""
        habit, schedules = self.posterior.log_likelihood, self.tables.population.schedules
        if schedules is None or self.on_schedule is None:
            return habit, torch.zeros_like(habit)
        log_odds = schedules.log_odds(self.timeline.histories.covariates)
        log_likelihood, posterior_odds = mixed(habit, self.on_schedule.log_likelihood, log_odds)
        return log_likelihood, posterior_odds.sigmoid()


class PeriodicSurface:
    """The likelihood of some histories, computed on the population's device. Ranks and threads share out its pieces.

    `curvature` stands in for the scores' covariance, which costs a pass for each value. Covariate effects that are not
    `allowed` [C, P] are held still.
    """

    def __init__(
        self,
        population: Population,
        histories: Histories,
        precision: Precision = EVERY_HISTORY,
        processes: ProcessGroup | None = None,
        *,
        curvature: np.ndarray | None = None,
        grid: SharedGrid | None = None,
        allowed: Tensor | None = None,
    ) -> None:
        self.population, self.free = population, AllValues(population, allowed)
        self.processes = replace(processes or ProcessGroup(cores=1), device=str(population.device))
        self.customers, self.tolerance, self.rough = len(histories), precision.tolerance, precision.rough
        self.fineness = ROUGH if precision.rough else FINE_FITTING if precision.fine else FITTING
        self.fast_tail = precision.fast_tail
        self.curvature, self.allowed, self.holds_schedules = curvature, allowed, precision.holds_schedules
        observed = population.observed(histories).without_amounts()
        examples, place = (
            torch.from_numpy(each).to(observed.gaps.device) for each in distinct_rows(observed.fingerprints())
        )
        order = (observed.silence + 1e9 * population.is_subscriber(observed))[examples].argsort()
        rows, self.place = examples[order], order.argsort()[place]
        self.repeats = self.place.bincount().double()
        self.design_effect = 1.0
        """By how much any sampling of the histories multiplies the variance of the estimates (Kish)."""
        if precision.most_histories and len(examples) > precision.most_histories:
            kept, chance = _sample(self.repeats * (observed.frequency[rows] + 1).sqrt(), precision.most_histories)
            rows, self.repeats = rows[kept], self.repeats[kept] / chance
            variance = self.repeats * (observed.frequency[rows] + 1)  # of a history's gradient, about
            self.design_effect += float(variance @ (self.repeats * (1 - chance)) / variance.sum())
        self.histories = observed[rows]
        self.stride = len(examples) / len(rows)  # distinct histories for each that was kept
        self._cut_into_pieces()
        self.lay_out(grid)

    def _cut_into_pieces(self) -> None:
        """Each piece's gradient passes back through the tables, so it has to be long beside them."""
        population, ranks = self.population, self.processes.size
        sizes = population.is_subscriber(self.histories).unique_consecutive(return_counts=True)[1]
        groups = torch.arange(len(self.histories)).split(sizes.tolist())
        pieces = [rows for group in groups for rows in group.chunk(max(len(group) // AT_ONCE, ranks))]
        self.pieces = {
            number: (self.histories[rows].to(population.device), self.repeats[rows].to(population.device))
            for number, rows in enumerate(pieces)
            if number % ranks == self.processes.rank
        }
        self._schedule_likelihoods: dict[int | None, ScheduleLikelihood] = {}
        self._on_schedule: dict[int, SchedulePosterior] = {}  # by piece; the Newton steps do not change it

    def _schedule_likelihood(self, piece: int | None = None) -> ScheduleLikelihood:
        """Of one piece on the device, or of all the histories on the CPU."""
        if piece is not None and len(self.pieces[piece][0]) == len(self.histories) and self.pieces[piece][1].is_cpu:
            piece = None
        if piece not in self._schedule_likelihoods:
            histories = self.histories if piece is None else self.pieces[piece][0]
            self._schedule_likelihoods[piece] = ScheduleLikelihood(histories)
        return self._schedule_likelihoods[piece]

    def lay_out(self, grid: SharedGrid | None = None) -> None:
        """Fit the grid to the population as it now is, and to the customer who made the median purchase."""
        self.grid = grid or self._new_grid()
        self._kept_tables: tuple[object, Tables] | None = None

    def _new_grid(self) -> SharedGrid:
        population, frequency = self.population, self.histories.frequency
        habitual = frequency
        if population.schedules:
            on_schedule = self._schedule_likelihood().posterior(copy.deepcopy(population.schedules).cpu())
            is_scheduled = beats_poisson(self.histories, on_schedule.log_likelihood)
            habitual = frequency * ~is_scheduled
        gaps = int(np.clip(np.median(habitual.repeat_interleave(habitual)) if habitual.any() else 0, 3, 24))
        if population.schedules and habitual.sum() < FEW_HABITS * frequency.sum():
            gaps = min(gaps, 4)
        margin = MARGIN + population.spread
        spacing, tail, most_nodes = self.fineness
        laid_out = partial(SharedGrid.of, margin=margin, spacing=spacing, tail=tail, fast_tail=self.fast_tail)
        grid = laid_out(population, gaps, with_errors=False)
        if population.structure.largest_k and (nodes := len(grid.log_k)) > most_nodes:
            return laid_out(population, max(gaps * most_nodes // nodes, 3), with_errors=False)
        return grid

    def maximize(self, steps: int) -> tuple[Point, bool]:
        """Move the model to the top. Any schedules and the habit take turns."""
        if (schedules := self.population.schedules) is None:
            return self._maximize_habit(steps)
        allowed = None if self.allowed is None else self.allowed.any(1)
        fit = ScheduleFit(self._schedule_likelihood(), self.repeats, allowed)
        enough, top = max(ROUND_TOLERANCE * self.tolerance, 1.0), None
        for _ in range(MOST_ROUNDS):
            with torch.no_grad():
                habit = torch.cat(self.map_pieces(lambda piece: piece.posterior.log_likelihood.cpu()))
                gain = 0.0 if self.holds_schedules else fit.improve(schedules, habit)
                is_settled = fit.posterior_odds(schedules, habit) > SETTLED_ODDS
            if not self.holds_schedules:
                self._on_schedule.clear()
            if top and gain < self.tolerance:  # the habit has no more to gain than that
                break
            thinned = self._thinned(is_settled)
            top = thinned._maximize_habit(steps)
            self.curvature = thinned.curvature
            self.lay_out(thinned.grid)
            if gain < enough or not steps:
                break
        assert top is not None
        return top

    def _thinned(self, is_settled: Tensor) -> "PeriodicSurface":
        """With a few histories standing for all that are surely on a schedule, and only say how large that class is."""
        thinned, repeats, kept = copy.copy(self), self.repeats.clone(), ~is_settled
        if len(settled := is_settled.nonzero()[:, 0]):
            examples = settled[::SETTLED_STRIDE]
            repeats[examples] *= repeats[settled].sum() / repeats[examples].sum()
            kept[examples] = True
            thinned.histories, thinned.repeats = self.histories[kept.nonzero()[:, 0]], repeats[kept]
            thinned._cut_into_pieces()
        return thinned

    def _maximize_habit(self, steps: int) -> tuple[Point, bool]:
        """On a new grid whenever the priors of k and the rate have moved off the old one."""
        population = self.population
        on_grid = [block != "lifetime" for block in population.blocks]
        reach = np.array([2 * MARGIN if each.meaning else 3 * MARGIN for each in population.declared])[on_grid]
        for _ in range(MOST_LAYOUTS):
            before, spread = population.intercept.detach().cpu().numpy()[on_grid], population.spread
            point, reached = newton.maximize(self, steps)
            self.curvature = point.bfgs_hessian
            moved = abs(population.intercept.detach().cpu().numpy()[on_grid] - before)
            if (moved < reach).all() and population.spread - spread < 2 * MARGIN:
                break
            self.lay_out()
        return point, reached

    def map_pieces(self, work: Callable[[Piece], Result], *, fine: bool = False, threads: int = 1) -> list[Result]:
        """`work` on every piece of the distinct histories, in their order. Every rank gets all the results."""
        numbers, with_gradient = list(self.pieces), torch.is_grad_enabled()
        shares = [numbers[first::threads] for first in range(min(threads, len(numbers)))]

        def run(share: list[int]) -> list[tuple[int, Result]]:
            with torch.set_grad_enabled(with_gradient):  # which each thread has for itself
                return list(zip(share, map(work, self._worked_out(share, fine)), strict=True))

        own = [result for results in self.processes.threaded(run, shares) for result in results]
        self.processes.progress.advance()
        return [result for _, result in sorted(self.processes.gather(own), key=lambda pair: pair[0])]

    def _worked_out(self, numbers: list[int], fine: bool) -> Iterator[Piece]:
        population = self.population
        # An uneven clock needs rows for each width too, and only gaps of a set length miss the finer tables.
        sharp = "anniversary" in population.components or population.structure.billing_cycles
        fine = fine or (not self.rough and bool(population.clock.steady or sharp))
        tables = self._tables(MEDIUM if fine else COARSE)
        for number in numbers:
            histories, repeats = self.pieces[number]
            if population.schedules and number not in self._on_schedule:
                self._on_schedule[number] = self._schedule_likelihood(number).posterior(population.schedules)
            coordinates = population.coordinates(histories)
            theta = population.theta(coordinates[:1] if population.is_uniform else coordinates)
            timeline = population.timeline(histories)
            posterior = tables.posterior(theta, timeline, fitting=True)
            yield Piece(repeats, tables, theta, timeline, posterior, self._on_schedule.get(number))

    def _tables(self, steps: Steps) -> Tables:
        """Those of the last pass, if the law of gaps is as it was: many passes move only the laws of the latents."""
        law = self.population.gap_parameters()
        if law and torch.is_grad_enabled():  # each pass, and each thread, needs a graph of its own
            return Tables(self.population, self.grid, steps)
        key, kept = (steps, [each.tolist() for each in law]), self._kept_tables
        if kept is None or kept[0] != key:
            kept = self._kept_tables = key, Tables(self.population, self.grid, steps)
        return kept[1]

    def at(self, values: np.ndarray) -> Point:
        if self.curvature is None:
            self.curvature = self._score_covariance(values)
        total = self.without_prior(values) + np.append(*self.log_prior(values))
        return Point(values, total[0], total[1:], self.curvature)

    @torch.enable_grad()
    def without_prior(self, values: np.ndarray) -> np.ndarray:
        """[1 + N] the log-likelihood, then its gradient."""
        self.free.set(values)

        def with_gradient(piece: Piece) -> np.ndarray:
            log_likelihood = piece.repeats @ piece.mixture()[0]
            return np.append(log_likelihood.item(), self.free.gradient(log_likelihood))

        return np.sum(self.map_pieces(with_gradient, threads=self.processes.threads), 0)

    def log_prior(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        slope = self.free.precision @ (self.free.centre - values)
        return slope @ (values - self.free.centre) / 2, slope

    def of(self, histories: Histories, processes: ProcessGroup) -> "PeriodicSurface":
        other = PeriodicSurface(self.population, histories, processes=processes, grid=self.grid)
        other._kept_tables = self._kept_tables
        return other

    def hessian(self, values: np.ndarray, moved: np.ndarray, step: float = 0.03) -> np.ndarray:
        """[n, n] minus the second derivatives in the values at the places `moved`, by differences of gradients.

        On a sample, or a flat ridge, these can bend the wrong way. Such directions take the scores' covariance instead.
        """
        self.curvature = self._score_covariance(values)
        nudges = step * np.eye(len(values))[moved]
        nudged = self._at_each(values + nudges, lambda surface, point: surface.at(point).gradient)
        falls = (self.at(values).gradient - np.array(nudged))[:, moved] / step
        covariance = self.curvature[np.ix_(moved, moved)]
        covariance = covariance + np.eye(len(moved)) * (1e-3 + 1e-9 * covariance.max())
        if not (np.isfinite(falls).all() and np.isfinite(covariance).all()):
            return covariance
        ratios, axes = scipy.linalg.eigh((falls + falls.T) / 2, covariance)
        return covariance @ axes * np.where(ratios < 0.1, 1, ratios) @ axes.T @ covariance

    def by_customer(self) -> np.ndarray:
        """[B] log-likelihoods, where no history was left out by sampling.

        They come from the same tables for every model, since coarser ones lose a little on each gap.
        """
        return self._log_likelihoods(self.free.get(), fine=True)[self.place].numpy()

    def _score_covariance(self, values: np.ndarray, step: float = 0.02) -> np.ndarray:
        """[N, N] the outer product of the customers' scores, by differences, plus the prior's precision.

        The season's many knots get a Poisson regression's information instead: the purchases near each.
        """
        covariance, moved = self.free.precision.copy(), np.flatnonzero(self.free.kinds != "season")
        nudges = step * np.eye(len(values))[moved]
        here, *nudged = self._at_each(np.vstack([values, values + nudges]), PeriodicSurface._log_likelihoods)
        scores = ((torch.stack(nudged, 1) - here[:, None]) / step).nan_to_num(0, 0, 0)
        scores = scores - self.repeats @ scores / self.customers
        covariance[np.ix_(moved, moved)] += (scores.T * self.repeats @ scores).numpy()
        if len(knots := np.flatnonzero(self.free.kinds == "season")):
            histories = self.histories
            dates = (histories.now - histories.total_time)[histories.owner] + histories.elapsed
            near = np.bincount((dates / YEAR * KNOTS).round().long() % KNOTS, self.repeats[histories.owner], KNOTS)
            covariance[np.ix_(knots, knots)] += np.diag(near) - np.outer(near, near) / max(near.sum(), 1)
        return covariance

    def _at_each(self, points: np.ndarray, work: Callable[["PeriodicSurface", np.ndarray], Result]) -> list[Result]:
        """`work` at each of `points` [n, N]. Each thread moves a copy of the population."""

        def run(share: np.ndarray) -> list[Result]:
            own = copy.copy(self)
            own.population, own.processes = copy.deepcopy(self.population), replace(self.processes, cores=1)
            own.free, own._kept_tables = AllValues(own.population, self.allowed), None
            return [work(own, point) for point in share]

        threads = self.processes.threads if self.processes.size == 1 else 1
        # The points that move the law of gaps come last, and cost the most, so they are dealt out in turn.
        shares = self.processes.side_by_side(run, [points[first::threads] for first in range(threads)])
        return [shares[number % threads][number // threads] for number in range(len(points))]

    @torch.no_grad()
    def _log_likelihoods(self, values: np.ndarray, *, fine: bool = False) -> Tensor:
        self.free.set(values)
        return torch.cat(self.map_pieces(lambda piece: piece.mixture()[0].cpu(), fine=fine))


def _sample(size: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """About `count` rows, taken systematically in proportion to their `size`, and the chance that each had."""
    chance = size * count / size.sum()
    for _ in range(4):  # what the certain rows cannot use goes to the others
        chance = (chance * count / chance.clamp(max=1).sum()).clamp(max=1e6)
    chance = chance.clamp(max=1)
    order = size.argsort(stable=True)
    rows = order[(chance[order].cumsum(0) + 0.5).floor().diff(prepend=chance.new_zeros(1)) > 0].sort().values
    return rows, chance[rows]
