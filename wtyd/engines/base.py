"""The interface of an engine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns, ProcessGroup

NUDGE = 0.05  # of a log parameter, for a forecast's slope by finite differences


@dataclass(frozen=True)
class Estimates:
    """A model's P parameters, and the N free values that were fitted to get them."""

    parameters: dict[str, float]
    values: np.ndarray  # [N]
    at_bound: np.ndarray  # [N] true where a value has reached a limit of its range
    jacobian: np.ndarray  # [N, P] how far each value moves each parameter's log


class Engine(ABC):
    """Answers for one fitted model, which must not change while the engine is in use: an engine may keep tables.

    The first three methods take histories on the model's device. The others take and give data on the CPU.
    """

    name: ClassVar[str]
    histories_for_threads: ClassVar[int] = 512
    """With fewer distinct histories than this, threads cost more than they save."""
    scores_are_cheap: ClassVar[bool] = True
    """Whether scoring a history again is quicker than looking its scores up."""

    @abstractmethod
    def log_likelihood(self, histories: Histories) -> Tensor:
        """[B] the exact log p(D)."""

    @abstractmethod
    def score(self, histories: Histories, options: ForecastOptions) -> Columns:
        """Columns [B] of posterior means and forecasts, with `by_period` [B, periods] if the options ask for it."""

    @abstractmethod
    def sample_posterior(
        self, histories: Histories, draws: int, rng: np.random.Generator, variational: bool = False
    ) -> Columns:
        """Columns [B, draws] of the latents. The lifetime is in days from the first purchase."""

    @abstractmethod
    def median_lifetime(self, histories: Histories, scores: Columns) -> np.ndarray:
        """[B] the days until P(alive) falls to a half; zero where it is there already."""

    @abstractmethod
    def purchases_after(self, histories: Histories, scores: Columns, days: float, discount: float) -> np.ndarray:
        """[B] all the discounted purchases that follow the next `days` days, which `scores` cover."""

    @abstractmethod
    def estimates(self) -> Estimates: ...

    @abstractmethod
    def total_gradient(self, histories: Histories, horizon: float, processes: ProcessGroup) -> np.ndarray:
        """[N] the slope, in each free value, of the log of these customers' total purchases within `horizon` days."""

    def covered_days(self, horizon: float) -> float:
        """The days that a forecast covers when it is asked for `horizon`."""
        return horizon

    def release_memory(self) -> None:  # noqa: B027
        """Let go of any large tables that only the latest call needed."""
