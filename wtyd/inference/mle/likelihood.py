"""A sample's exact log-likelihood as a function of the population's free values."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.parallel import World
from wtyd.model.population import Population

EFFECT_PRECISION = 1.0  # a standard normal prior on covariate effects keeps rare categories finite
FINE_UP_TO, HESSIAN_UP_TO = 5_000, 30_000  # distinct histories; so far finer nodes and a true Hessian cost little


class FreeValues:
    """The N numbers that Newton steps move: the intercepts that are not pinned, and any linear effects.

    Value n multiplies column `column[n]` of the design (0 is the constant) into coordinate `coordinate[n]`.
    `allowed` [C, P] holds some effects where they are.
    """

    def __init__(self, population: Population, allowed: Tensor | None = None) -> None:
        self.population, self.weights = population, population.prior.linear_weights()
        free = (population.low < population.high)[None].cpu()
        if self.weights is not None:
            movable = population.prior.movable.expand_as(self.weights).cpu()
            free = torch.cat([free, movable if allowed is None else movable & allowed])
        self.column, self.coordinate = free.nonzero().T
        self.is_effect = (self.column > 0).numpy()
        self.low = np.where(self.is_effect, -np.inf, population.low.cpu()[self.coordinate].numpy())
        self.high = np.where(self.is_effect, np.inf, population.high.cpu()[self.coordinate].numpy())

    def get(self) -> np.ndarray:
        return self._table()[self.column, self.coordinate].numpy()

    @torch.no_grad()
    def set(self, values: np.ndarray) -> None:
        table = self._table()
        table[self.column, self.coordinate] = torch.from_numpy(values)
        self.population.intercept.copy_(table[0])
        if self.weights is not None:
            self.weights.copy_(table[1:])

    def design(self, covariates: Tensor) -> Tensor:
        """[B, N] how far each value moves its coordinate for each customer."""
        return torch.cat([covariates.new_ones(len(covariates), 1), covariates], 1)[:, self.column]

    def _table(self) -> Tensor:
        rows = [self.population.intercept[None], *([] if self.weights is None else [self.weights])]
        return torch.cat(rows).detach().cpu()


@dataclass(frozen=True)
class Point:
    """The log-likelihood near one setting of the free values."""

    values: np.ndarray  # [N]
    height: float
    gradient: np.ndarray  # [N]
    spread: np.ndarray  # [N, N], the covariance of the customers' scores, times their number
    learned: np.ndarray | None = None  # [N, N], the curvature that the steps to here have shown


class Likelihood:
    def __init__(
        self, network: AmortizedModel, histories: Histories, world: World, allowed: Tensor | None = None
    ) -> None:
        self.network, self.world = network, world
        self.customers = len(histories)
        self.histories, place = histories.distinct()
        self.repeats, self.fine = place.bincount().double(), len(self.histories) <= FINE_UP_TO
        self.free = FreeValues(network.population, allowed)
        self.tolerance = 5e-4 if self.fine else 1e-6 * self.customers  # nats: a small fraction of a standard error
        if network.population.periods:  # shared grids change as the values move, which blurs the top by about this
            self.tolerance = max(self.tolerance, 0.1)
        self.precision = EFFECT_PRECISION * self.free.is_effect

    def at(self, values: np.ndarray) -> Point:
        self.free.set(values)
        heights, scores = self._scores()
        gradient, spread = np.zeros_like(values), np.diag(self.precision)
        for rows in torch.arange(len(scores)).split(2**14):
            each = self.free.design(self.histories.covariates[rows]) * scores[rows][:, self.free.coordinate]
            gradient = gradient + (self.repeats[rows] @ each).numpy()
            spread = spread + (each.T * self.repeats[rows] @ each).numpy()
        spread = spread - np.outer(gradient, gradient) / self.customers
        prior, slope = self.log_prior(values)
        return Point(values, float(self.repeats @ heights) + prior, gradient + slope, spread)

    def without_prior(self, values: np.ndarray) -> np.ndarray:
        """[1 + N] the log-likelihood, then its gradient."""
        point = self.at(values)
        return np.append(point.height, point.gradient) - np.append(*self.log_prior(values))

    def log_prior(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        return -self.precision @ values**2 / 2, -self.precision * values

    def of(self, histories: Histories, world: World) -> "Likelihood":
        return Likelihood(self.network, histories, world)

    def information(self, point: Point) -> np.ndarray:
        """[N, N] minus the Hessian, by central differences of the scores; in large samples, their spread."""
        return point.spread if len(self.histories) > HESSIAN_UP_TO else self._curvature(point)

    def _curvature(self, point: Point) -> np.ndarray:
        self.free.set(point.values)
        design = self.free.design(self.histories.covariates)
        step, information = 0.05, np.diag(self.precision)
        for coordinate in self.free.coordinate.unique():  # one nudge serves all of a coordinate's covariates
            nudge = torch.zeros_like(self.network.population.low)
            nudge[coordinate] = step
            fall = (self._scores(-nudge)[1] - self._scores(nudge)[1]) / (2 * step)
            moved = self.free.coordinate == coordinate
            each = design * fall[:, self.free.coordinate]
            information[moved.numpy()] += (design[:, moved].T * self.repeats @ each).numpy()
        return (information + information.T) / 2

    def _scores(self, nudge: Tensor | None = None) -> tuple[Tensor, Tensor]:
        def work(histories: Histories) -> dict[str, Tensor]:
            height, score = self.network.log_likelihood_gradient(histories, nudge, self.fine)
            return {"height": height, "score": score}

        results = self.world.map(work, self.histories)
        return results["height"], results["score"]


class FrozenBound(Likelihood):
    """The training objective with the encoder's output held still: the paper's source of standard errors."""

    def information(self, point: Point) -> np.ndarray:
        return self._curvature(point)

    def _scores(self, nudge: Tensor | None = None) -> tuple[Tensor, Tensor]:
        network, generator = self.network, torch.Generator().manual_seed(0)
        heights, scores = [], []
        for rows in self.histories.chunks(1024):
            histories = self.histories[rows].to(network.device)
            with torch.no_grad():
                encoded, coordinates = network.encode(histories), network.population.coordinates(histories)
            coordinates = (coordinates if nudge is None else coordinates + nudge).requires_grad_()
            noise = network.objective.noise(len(rows), generator).to(network.device)
            with torch.enable_grad():
                nudged = replace(encoded, theta=network.population.theta(coordinates))
                bound = network.objective.terms(nudged, noise).bound
                scores.append(torch.autograd.grad(bound.sum(), coordinates)[0].cpu())
            heights.append(bound.detach().cpu())
        return torch.cat(heights), torch.cat(scores)
