"""A sample's exact log-likelihood in continuous time, as a function of the population's free values."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.mle import newton
from wtyd.inference.mle.free_values import EFFECT_PRECISION, FreeValues
from wtyd.inference.mle.surface import Point
from wtyd.inference.parallel import ProcessGroup

FINE_UP_TO, HESSIAN_UP_TO = 5_000, 30_000  # distinct histories; so far finer nodes and a true Hessian cost little


class ContinuousSurface:
    """Each customer is integrated by adaptive quadrature. `allowed` [C, P] holds some covariate effects still."""

    def __init__(
        self, network: AmortizedModel, histories: Histories, processes: ProcessGroup, allowed: Tensor | None = None
    ) -> None:
        self.network, self.processes = network, processes
        self.customers = len(histories)
        self.histories, place = histories.distinct()
        self.repeats, self.fine = place.bincount().double(), len(self.histories) <= FINE_UP_TO
        self.free = FreeValues(network.population, allowed)
        self.tolerance = 5e-4 if self.fine else 1e-6 * self.customers  # nats: a small fraction of a standard error
        self.precision = EFFECT_PRECISION * self.free.is_effect

    def maximize(self, steps: int) -> tuple[Point, bool]:
        """Move the model to the top. Where k must be whole, try it on either side of the best real k, and pin it."""
        population, free = self.network.population, self.free
        point, reached = newton.maximize(self, steps)
        if not (population.renewal.regularity.integer and population.fits_k):
            return point, reached
        coordinate = population.names.index("k")
        place, k = free.coordinate.tolist().index(coordinate), population.values()["k"]
        tops = []
        for whole in sorted({max(math.floor(k), 1), math.ceil(k - 1e-9)}):
            free.low[place], free.high[place] = math.log(whole), math.log(whole) + 1e-12
            tops.append(newton.maximize(self, steps))
        point, reached = max(tops, key=lambda top: top[0].log_likelihood)
        free.set(point.values)
        population.low[coordinate] = population.high[coordinate] = point.values[place]
        return point, reached

    def at(self, values: np.ndarray) -> Point:
        self.processes.progress.advance()
        self.free.set(values)
        log_likelihoods, scores = self._scores()
        gradient, covariance = np.zeros_like(values), np.diag(self.precision)
        for rows in torch.arange(len(scores)).split(2**14):
            each = self.free.design(self.histories.covariates[rows]) * scores[rows][:, self.free.coordinate]
            gradient = gradient + (self.repeats[rows] @ each).numpy()
            covariance = covariance + (each.T * self.repeats[rows] @ each).numpy()
        covariance = covariance - np.outer(gradient, gradient) / self.customers
        prior, slope = self.log_prior(values)
        return Point(values, float(self.repeats @ log_likelihoods) + prior, gradient + slope, covariance)

    def without_prior(self, values: np.ndarray) -> np.ndarray:
        """[1 + N] the log-likelihood, then its gradient."""
        point = self.at(values)
        return np.append(point.log_likelihood, point.gradient) - np.append(*self.log_prior(values))

    def log_prior(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        return -self.precision @ values**2 / 2, -self.precision * values

    def of(self, histories: Histories, processes: ProcessGroup) -> "ContinuousSurface":
        return ContinuousSurface(self.network, histories, processes)

    def information(self, point: Point) -> np.ndarray:
        """[N, N] minus the Hessian, by central differences of the scores; in large samples, their covariance."""
        return point.score_covariance if len(self.histories) > HESSIAN_UP_TO else self._curvature(point)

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
            log_likelihood, score = self.network.log_likelihood_gradient(histories, nudge, self.fine)
            return {"log_likelihood": log_likelihood, "score": score}

        results = self.processes.map(work, self.histories)
        return results["log_likelihood"], results["score"]


class FrozenBound(ContinuousSurface):
    """The training objective with the encoder's output held still: the paper's source of standard errors."""

    def information(self, point: Point) -> np.ndarray:
        return self._curvature(point)

    def _scores(self, nudge: Tensor | None = None) -> tuple[Tensor, Tensor]:
        network, generator = self.network, torch.Generator().manual_seed(0)
        log_likelihoods, scores = [], []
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
            log_likelihoods.append(bound.detach().cpu())
        return torch.cat(log_likelihoods), torch.cat(scores)
