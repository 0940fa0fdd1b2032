"""Backtests from rolling origins: refit on what was known at an earlier date, and forecast up to the cutoff."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from wtyd.data.histories import Histories
from wtyd.data.periods import MONTH
from wtyd.durations import YEAR
from wtyd.inference.mle.joint import JointLikelihood
from wtyd.inference.mle.newton import climb_jointly
from wtyd.model.population import Population
from wtyd.predict.renewal_tables import LONGEST
from wtyd.predict.rough import RoughForecast

FEWEST_PURCHASES = 30  # repeats on each side of an origin
TOLERANCE, STEPS = 0.5, 40  # of a refit, in nats and Newton steps
HISTORIES = 3000  # that a refit samples; all are forecast


@dataclass(frozen=True)
class Origin:
    """The customers known some `periods` before the cutoff, as they were then and as they are at the cutoff."""

    periods: int
    days: float  # in a period
    rows: np.ndarray  # [B] among all the sample's
    past: Histories
    whole: Histories

    @cached_property
    def actual(self) -> np.ndarray:
        return (self.whole.frequency - self.past.frequency).numpy()

    @cached_property
    def ends(self) -> list[int]:
        """Periods that cut the horizon into about months."""
        parts = min(max(round(self.periods * self.days / MONTH), 1), self.periods)
        return np.linspace(0, self.periods, parts + 1)[1:].round().astype(int).tolist()

    @cached_property
    def monthly(self) -> np.ndarray:
        wait = ((self.whole.elapsed - self.past.total_time[self.whole.owner]) / self.days).round().numpy()
        return np.bincount(np.searchsorted(self.ends, wait[wait > 0]), minlength=len(self.ends))


def origins_of(histories: Histories, days: float) -> list[Origin]:
    """Latest first: a quarter, a half and all of the way back to the earliest, which leaves five eighths of the log.

    That one lies at most a year back, or two typical gaps or four periods where those are longer.
    """
    repeat = histories.frequency > 0
    gap = (histories.recency[repeat] / histories.frequency[repeat]).median().item()
    reach = min(min(3 / 8 * histories.total_time.max().item(), max(YEAR, 2 * gap, 4 * days)) / days, LONGEST)
    origins = []
    for periods in sorted({round(reach * share) for share in (1 / 4, 1 / 2, 1)} - {0}):
        rows = (histories.total_time > (periods - 0.5) * days).nonzero()[:, 0]
        whole = histories[rows]
        past = whole.until((whole.total_time - periods * days).clamp(min=0))
        if min(len(past.gaps), len(whole.gaps) - len(past.gaps)) >= FEWEST_PURCHASES:
            origins.append(Origin(periods, days, rows.numpy(), past, whole))
    return origins


class Refit:
    """A model fitted at an origin. `curvature` is what a fit of the same model elsewhere has learned."""

    def __init__(
        self,
        population: Population,
        origin: Origin,
        curvature: np.ndarray | None = None,
        steps: int = STEPS,
        *,
        rough: bool = True,
    ) -> None:
        self.population, self.origin = copy.deepcopy(population), origin
        likelihood = JointLikelihood(
            self.population, origin.past, TOLERANCE, rough=rough, curvature=curvature, most=HISTORIES
        )
        top, self.converged = climb_jointly(likelihood, steps)
        self.curvature, self.stride = top.learned, likelihood.stride

    @cached_property
    def forecast(self) -> RoughForecast:
        return RoughForecast.of(JointLikelihood(self.population, self.origin.past, 0, rough=True), self.origin.ends)

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """[B], on a finer grid than the fit's: any heavy tail would seem to gain by making up for the rough one."""
        return JointLikelihood(self.population, self.origin.past, 0).by_customer()

    @cached_property
    def log_density(self) -> np.ndarray:
        """[B] of what each customer did after the origin."""
        return JointLikelihood(self.population, self.origin.whole, 0).by_customer() - self.log_likelihood


def deviance(actual: np.ndarray, mean: np.ndarray, *, rescaled: bool = False) -> np.ndarray:
    """Poisson's. `rescaled` to the actual total, it judges who buys and not how much the base does."""
    mean = np.maximum(mean * (actual.sum() / mean.sum() if rescaled else 1), 1e-9)
    return 2 * (xlogy(actual, actual / mean) - actual + mean)
