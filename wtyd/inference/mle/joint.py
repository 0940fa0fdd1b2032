"""The likelihood of a whole-period model in all its values at once, the additions' among them.

It is summed on one fixed shared grid with the prior normalized there, so it is the smooth and exact likelihood of a
slightly coarser model. That is what makes it quick enough to refit at every origin of a backtest.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.inference.mle.likelihood import EFFECT_PRECISION, FreeValues, Point
from wtyd.inference.parallel import World
from wtyd.inference.posterior.shared_grid import SharedGrid
from wtyd.inference.posterior.tabulated import COARSE, MEDIUM, SharedPosterior, Tables
from wtyd.model.clock import KNOTS
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.model.renewal.discrete import Timeline

AT_ONCE = 3000  # histories
ROUGH, FITTING = (2.4, 3e-3), (1.8, 1e-4)  # the grids' steps and tails; see `SharedGrid.of`
MARGIN = 0.3  # how far the log rate may move before the grid has to be laid out again


class AllValues:
    """The population's free values, followed by each addition's."""

    def __init__(self, population: Population) -> None:
        self.own, self.additions = FreeValues(population), population.additions()
        self.low, self.high = (self._joined(getattr(self.own, side), side) for side in ("low", "high"))
        self.centre = self._joined(np.zeros_like(self.own.low), "centre")
        names = ["own"] * len(self.own.low) + [name for name, each in self.additions.items() for _ in each.low]
        self.kinds = np.array(names)
        blocks = [each.precision.cpu().numpy() for each in self.additions.values()]
        self.precision = scipy.linalg.block_diag(np.diag(EFFECT_PRECISION * self.own.is_effect), *blocks)

    def get(self) -> np.ndarray:
        return self._joined(self.own.get(), "values")

    @torch.no_grad()
    def set(self, values: np.ndarray) -> None:
        own, *added = np.split(
            values, np.cumsum([len(self.own.low), *(len(each.low) for each in self.additions.values())])[:-1]
        )
        self.own.set(own)
        for addition, part in zip(self.additions.values(), added, strict=True):
            addition.values.copy_(torch.from_numpy(part))

    def gradient(self, height: Tensor) -> np.ndarray:
        linear = [] if self.own.weights is None else [self.own.weights]
        inputs = [self.own.population.intercept, *linear, *(each.values for each in self.additions.values())]
        slopes = [each.cpu() for each in torch.autograd.grad(height, inputs, retain_graph=True, materialize_grads=True)]
        table = torch.cat([slopes[0][None], *slopes[1 : 1 + len(linear)]])
        return torch.cat([table[self.own.column, self.own.coordinate], *slopes[1 + len(linear) :]]).numpy()

    def _joined(self, own: np.ndarray, name: str) -> np.ndarray:
        return np.concatenate([own, *(getattr(each, name).detach().cpu().numpy() for each in self.additions.values())])


class JointLikelihood:
    """What `newton.climb` needs, on the CPU. The climb ends within `tolerance` nats of the top.

    `curvature` stands in for the scores' spread, which costs a pass for each value. A `rough` grid has a third of
    the nodes, and is enough to compare forecasts. Of more than `most` distinct histories a weighted sample is kept, and
    `place` is then of no use. With a `world`, the customers are shared out over its threads.
    """

    def __init__(
        self,
        population: Population,
        histories: Histories,
        tolerance: float,
        *,
        rough: bool = False,
        curvature: np.ndarray | None = None,
        most: int | None = None,
        grid: SharedGrid | None = None,
        world: World | None = None,
    ) -> None:
        self.population, self.free, self.world = population, AllValues(population), world or World(cores=1)
        self.customers, self.tolerance, self.rough, self.curvature = len(histories), tolerance, rough, curvature
        distinct, place = population.observed(histories).distinct()
        order = (distinct.silence + 1e9 * population.off_the_clock(distinct)).argsort()
        self.histories, self.place = distinct[order], order.argsort()[place]
        self.repeats = self.place.bincount().double()
        if most and len(distinct) > most:
            rows, chance = _sample(self.repeats * (self.histories.frequency + 1).sqrt(), most)
            self.histories, self.repeats = self.histories[rows], self.repeats[rows] / chance
        self.stride = len(distinct) / len(self.histories)  # distinct histories for each that was kept
        self.lay_out(grid)

    def lay_out(self, grid: SharedGrid | None = None) -> None:
        """Fit the grid to the population as it now is, and to the customer who made the median purchase."""
        population, frequency = self.population, self.histories.frequency
        gaps = int(np.clip(np.median(frequency.repeat_interleave(frequency)) if frequency.any() else 0, 3, 24))
        margin = MARGIN + population.structure.get("spread", 0)
        self.grid = grid or SharedGrid.of(population, gaps, margin, *(ROUGH if self.rough else FITTING))
        # Each piece's gradient passes back through the tables, so it has to be long beside them.
        sizes = population.off_the_clock(self.histories).unique_consecutive(return_counts=True)[1]
        groups = torch.arange(len(frequency)).split(sizes.tolist())
        pieces = [rows for group in groups for rows in group.chunk(max(len(group) // AT_ONCE, 1))]
        self.pieces = [(self.histories[rows], self.repeats[rows]) for rows in pieces]

    def posteriors(
        self, part: slice = slice(None), *, fine: bool = False
    ) -> Iterator[tuple[Tensor, Tables, Theta, Timeline, SharedPosterior]]:
        """For each piece of the distinct histories: how many customers have each, and what was worked out."""
        population = self.population
        # An uneven clock needs rows for each width too, and only gaps of a set length miss the finer tables.
        sharp = "anniversary" in population.components or population.structure.get("cycles")
        fine = fine or (not self.rough and bool(population.clock.steady or sharp))
        tables = Tables(population, self.grid, MEDIUM if fine else COARSE)
        for piece, repeats in self.pieces[part]:
            coordinates = population.coordinates(piece)
            theta = population.theta(coordinates if population.prior.movable.any() else coordinates[:1])
            timeline = population.timeline(piece)
            yield repeats, tables, theta, timeline, tables.posterior(theta, timeline, normalized=True)

    def at(self, values: np.ndarray) -> Point:
        if self.curvature is None:
            self.curvature = self._spread(values)
        total = self.without_prior(values) + np.append(*self.log_prior(values))
        return Point(values, total[0], total[1:], self.curvature)

    def without_prior(self, values: np.ndarray) -> np.ndarray:
        """[1 + N] the log-likelihood, then its gradient."""
        self.free.set(values)
        threads = min(self.world.cores, len(self.pieces))

        def share(first: int) -> np.ndarray:
            total = np.zeros(1 + len(values))
            with torch.enable_grad():
                for repeats, *_, posterior in self.posteriors(slice(first, None, threads)):
                    height = repeats @ posterior.log_likelihood
                    total += np.append(height.item(), self.free.gradient(height))
            return total

        return np.sum(self.world.threaded(share, range(threads)), 0)

    def log_prior(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        slope = self.free.precision @ (self.free.centre - values)
        return slope @ (values - self.free.centre) / 2, slope

    def of(self, histories: Histories, world: World) -> "JointLikelihood":
        return JointLikelihood(self.population, histories, 0, grid=self.grid, world=world)

    def hessian(self, values: np.ndarray, moved: np.ndarray, step: float = 0.03) -> np.ndarray:
        """[n, n] minus the second derivatives in the values at the places `moved`, by differences of gradients.

        On a sample, or a flat ridge, these can bend the wrong way. Such directions take the scores' spread instead.
        """
        self.curvature = self._spread(values)
        nudged = [self.at(values + nudge).gradient for nudge in step * np.eye(len(values))[moved]]
        falls = (self.at(values).gradient - np.array(nudged))[:, moved] / step
        spread = self.curvature[np.ix_(moved, moved)]
        spread = spread + np.eye(len(moved)) * (1e-3 + 1e-9 * spread.max())
        if not (np.isfinite(falls).all() and np.isfinite(spread).all()):
            return spread
        ratios, axes = scipy.linalg.eigh((falls + falls.T) / 2, spread)
        return spread @ axes * np.where(ratios < 0.1, 1, ratios) @ axes.T @ spread

    def by_customer(self) -> np.ndarray:
        """[B] log-likelihoods, from the same tables for every model: coarser ones lose a little on each gap."""
        return self._heights(self.free.get(), fine=True)[self.place].numpy()

    def _spread(self, values: np.ndarray, step: float = 0.02) -> np.ndarray:
        """[N, N] the outer product of the customers' scores, by differences, plus the prior's precision.

        The season's many knots get a Poisson regression's information instead: the purchases near each.
        """
        spread, moved = self.free.precision.copy(), np.flatnonzero(self.free.kinds != "season")
        heights = torch.stack([self._heights(values + nudge) for nudge in step * np.eye(len(values))[moved]], 1)
        scores = ((heights - self._heights(values)[:, None]) / step).nan_to_num(0, 0, 0)
        scores = scores - self.repeats @ scores / self.customers
        spread[np.ix_(moved, moved)] += (scores.T * self.repeats @ scores).numpy()
        if len(knots := np.flatnonzero(self.free.kinds == "season")):
            histories = self.histories
            dates = (histories.now - histories.total_time)[histories.owner] + histories.elapsed
            near = np.bincount((dates / YEAR * KNOTS).round().long() % KNOTS, self.repeats[histories.owner], KNOTS)
            spread[np.ix_(knots, knots)] += np.diag(near) - np.outer(near, near) / max(near.sum(), 1)
        return spread

    @torch.no_grad()
    def _heights(self, values: np.ndarray, *, fine: bool = False) -> Tensor:
        self.free.set(values)
        return torch.cat([posterior.log_likelihood for *_, posterior in self.posteriors(fine=fine)])


def _sample(size: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """About `count` rows, taken systematically in proportion to their `size`, and the chance that each had."""
    chance = size * count / size.sum()
    for _ in range(4):  # what the certain rows cannot use goes to the others
        chance = (chance * count / chance.clamp(max=1).sum()).clamp(max=1e6)
    chance = chance.clamp(max=1)
    order = size.argsort(stable=True)
    rows = order[(chance[order].cumsum(0) + 0.5).floor().diff(prepend=chance.new_zeros(1)) > 0].sort().values
    return rows, chance[rows]
