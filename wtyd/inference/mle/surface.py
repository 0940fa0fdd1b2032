"""What Newton steps climb: a log-likelihood as a function of a vector of free values."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from wtyd.data.histories import Histories
from wtyd.inference.parallel import ProcessGroup

VAGUE = 1 / 16  # precision added to the information, so that a flat direction has a finite, huge error


@dataclass(frozen=True)
class Point:
    """The log-likelihood, with the log prior of any effects and additions, near one setting of the N free values."""

    values: np.ndarray  # [N]
    log_likelihood: float
    gradient: np.ndarray  # [N]
    score_covariance: np.ndarray  # [N, N] the covariance of the customers' gradients, times their number
    bfgs_hessian: np.ndarray | None = None  # [N, N] the curvature that the steps to here have shown


class BoundedValues(Protocol):
    """N numbers inside a model, which can be read and set as a vector."""

    low: np.ndarray
    high: np.ndarray

    def get(self) -> np.ndarray: ...

    def set(self, values: np.ndarray) -> None: ...


class Surface(Protocol):
    """Evaluating a surface moves its model to those values, so give it a copy of any model that must not change."""

    customers: int
    tolerance: float
    """The top counts as reached once a further step promises less than this gain in log-likelihood."""

    @property
    def free(self) -> BoundedValues: ...

    def at(self, values: np.ndarray) -> Point: ...


class SampleSurface(Surface, Protocol):
    """The surface of some customers who are held in memory."""

    processes: ProcessGroup

    def without_prior(self, values: np.ndarray) -> np.ndarray:
        """[1 + N] the log-likelihood, then its gradient."""

    def log_prior(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior of the values, and its gradient."""

    def of(self, histories: Histories, processes: ProcessGroup) -> "SampleSurface":
        """The same model's surface for other customers."""


def covariance_from(information: np.ndarray) -> np.ndarray:
    """The covariance of estimates that have this Fisher information."""
    curvature, axes = np.linalg.eigh(information)
    return axes / (curvature.clip(min=0) + VAGUE) @ axes.T
