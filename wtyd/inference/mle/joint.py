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
from wtyd.inference.mle.likelihood import EFFECT_PRECISION, FreeValues, Point
from wtyd.inference.posterior.shared_grid import SharedGrid
from wtyd.inference.posterior.tabulated import COARSE, SharedPosterior, Steps, Tables
from wtyd.model.population import Population
from wtyd.model.renewal.discrete import Timeline

CELLS_AT_ONCE = 2**22
MARGIN = 0.3  # how far the log rate may move before the grid has to be laid out again


class AllValues:
    """The population's free values, followed by each addition's."""

    def __init__(self, population: Population) -> None:
        self.own, self.additions = FreeValues(population), list(population.additions().values())
        self.low, self.high = (self._joined(getattr(self.own, side), side) for side in ("low", "high"))
        self.centre = self._joined(np.zeros_like(self.own.low), "centre")
        blocks = [each.precision.cpu().numpy() for each in self.additions]
        self.precision = scipy.linalg.block_diag(np.diag(EFFECT_PRECISION * self.own.is_effect), *blocks)

    def get(self) -> np.ndarray:
        return self._joined(self.own.get(), "values")

    @torch.no_grad()
    def set(self, values: np.ndarray) -> None:
        own, *added = np.split(values, np.cumsum([len(self.own.low), *(len(each.low) for each in self.additions)])[:-1])
        self.own.set(own)
        for addition, part in zip(self.additions, added, strict=True):
            addition.values.copy_(torch.from_numpy(part))

    def gradient(self, height: Tensor) -> np.ndarray:
        linear = [] if self.own.weights is None else [self.own.weights]
        inputs = [self.own.population.intercept, *linear, *(each.values for each in self.additions)]
        slopes = [each.cpu() for each in torch.autograd.grad(height, inputs, materialize_grads=True)]
        table = torch.cat([slopes[0][None], *slopes[1 : 1 + len(linear)]])
        return torch.cat([table[self.own.column, self.own.coordinate], *slopes[1 + len(linear) :]]).numpy()

    def _joined(self, own: np.ndarray, name: str) -> np.ndarray:
        return np.concatenate([own, *(getattr(each, name).detach().cpu().numpy() for each in self.additions)])


class JointLikelihood:
    """What `newton.climb` needs. `curvature` stands in for the scores' spread, which costs a pass for each value."""

    def __init__(self, population: Population, histories: Histories, tolerance: float, steps: Steps = COARSE) -> None:
        self.population, self.free, self.tolerance, self.steps = population, AllValues(population), tolerance, steps
        self.customers = len(histories)
        distinct, place = population.observed(histories).distinct()
        order = distinct.silence.argsort()
        self.histories, self.place = distinct[order].to(population.intercept.device), order.argsort()[place]
        self.repeats = self.place.bincount().double().to(population.intercept.device)
        self.curvature: np.ndarray | None = None
        self.lay_out()

    def lay_out(self) -> None:
        """Fit the grid to the population as it now is, and to the customer who made the median purchase."""
        population, frequency = self.population, self.histories.frequency.cpu()
        gaps = int(np.clip(np.median(frequency.repeat_interleave(frequency)) if frequency.any() else 0, 3, 24))
        self.grid = SharedGrid.of(population, gaps, MARGIN + population.structure.get("spread", 0))
        pieces = torch.arange(len(frequency)).split(CELLS_AT_ONCE // len(self.grid.log_k))
        self.pieces = [self.histories[rows.to(self.repeats.device)] for rows in pieces]

    def posteriors(self) -> Iterator[tuple[Tables, dict[str, Tensor], Timeline, SharedPosterior]]:
        population = self.population
        tables = Tables(population, self.grid, self.steps)
        for piece in self.pieces:
            coordinates = population.coordinates(piece)
            theta = population.theta(coordinates if population.prior.movable.any() else coordinates[:1])
            timeline = population.timeline(piece)
            yield tables, theta, timeline, tables.posterior(theta, timeline, normalized=True)

    def at(self, values: np.ndarray) -> Point:
        if self.curvature is None:
            self.curvature = self.spread(values)
        with torch.enable_grad():
            height = self.repeats @ self._heights(values)
            gradient = self.free.gradient(height)
        pull = self.free.precision @ (values - self.free.centre)
        return Point(values, height.item() - pull @ (values - self.free.centre) / 2, gradient - pull, self.curvature)

    @torch.no_grad()
    def spread(self, values: np.ndarray, step: float = 0.02) -> np.ndarray:
        """[N, N] the outer product of the customers' scores, by differences, plus the prior's precision."""
        heights = torch.stack([self._heights(values + nudge) for nudge in step * np.eye(len(values))], 1)
        scores = ((heights - self._heights(values)[:, None]) / step).nan_to_num(0, 0, 0)
        scores = scores - self.repeats @ scores / self.customers
        return (scores.T * self.repeats @ scores).cpu().numpy() + self.free.precision

    def _heights(self, values: np.ndarray) -> Tensor:
        self.free.set(values)
        return torch.cat([posterior.log_likelihood for *_, posterior in self.posteriors()])
