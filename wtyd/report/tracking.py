"""Repeat purchases over time, actual beside fitted and forecast: of the whole base, and of its cohorts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wtyd.data.customers import Customers
from wtyd.data.sampling import thin
from wtyd.data.window import Window
from wtyd.evaluation.assessment import Assessment
from wtyd.predict.business.periods import period_starts
from wtyd.predict.customers.outcomes import counted_repeats
from wtyd.report.outlook import Pace
from wtyd.report.steps import Steps

MOST_COHORTS = 5


@dataclass(frozen=True)
class Fit:
    """The repeat purchases that the model expects of a sample by `times`, from the dates of first purchases alone."""

    sample: Customers
    counted: np.ndarray  # [m] true for its repeat purchases
    times: np.ndarray
    cohort: np.ndarray  # [n] each customer's, as the time at which it starts
    expected: np.ndarray  # [cohorts, times]

    @classmethod
    def of(cls, base: Assessment, times: np.ndarray) -> "Fit":
        fitted, sample, first = base.fitted, base.sample, base.sample.first_time
        for by in ("month", "quarter", "year"):
            starts, place = np.unique(period_starts(sample.window, first, by), return_inverse=True)
            if len(starts) <= 2 * MOST_COHORTS:
                break
        joined = math.ceil(len(starts) / MOST_COHORTS)
        starts, place = starts[::joined], place // joined
        # Those of one cohort who came in one period are followed together.
        keys, group, sizes = np.unique(
            place * (len(times) + 1) + np.searchsorted(times, first), return_inverse=True, return_counts=True
        )
        covariates = thin(sample, 64).histories(fitted.coding).covariates
        each = fitted.renewal_engine.cohort_curve(covariates, np.bincount(group, first) / sizes, times)
        belongs = keys // (len(times) + 1) == np.arange(len(starts))[:, None]
        return cls(sample, counted_repeats(fitted, sample), times, starts[place], (belongs * sizes) @ each)

    def by_cohort(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each cohort's first month, and its actual and fitted running totals for each of its customers."""
        sample = self.sample
        for start, size, expected in zip(*np.unique(self.cohort, return_counts=True), self.expected, strict=True):
            repeats = np.sort(sample.times[self.counted & (self.cohort == start)[sample.owner]])
            label = sample.window.show(max(start, sample.first_time.min()))[:7]
            yield label, np.searchsorted(repeats, self.times + 1e-9) / size, expected / size


@dataclass(frozen=True)
class Tracking:
    """Running totals of repeat purchases at `times`."""

    window: Window
    times: np.ndarray
    actual: np.ndarray
    fitted: np.ndarray
    """Up to the cutoff, from the dates of first purchases alone."""
    fit: Fit
    forecast: np.ndarray
    """From the cutoff on, starting at the actual total there."""

    @classmethod
    def of(cls, base: Assessment, assessment: Assessment, steps: Steps, pace: Pace | None) -> "Tracking":
        """`assessment` is `base` or its backtest, and `pace` its holdout's, if it has one."""
        window, period, after = assessment.sample.window, steps.length, steps.after
        before = window.cutoff + steps.before
        times = np.append(before, window.cutoff + after[1:])
        actual, forecast = _actual(assessment, times, period), np.zeros(1)
        if pace:
            holdout = assessment.summary["holdout"]
            actual[len(before) - 1] = actual[-1] - holdout["actual"]  # the cutoff may split a day
            forecast = holdout["predicted"] * pace.share(after)
        fit, known = Fit.of(base, times), (base.sample.first_time <= window.cutoff).sum()
        fitted = fit.expected.sum(0)[: len(before)] * assessment.summary["customers"] / known
        return cls(window, times, actual, fitted, fit, actual[len(before) - 1] + forecast)


def _actual(assessment: Assessment, times: np.ndarray, period: float) -> np.ndarray:
    sample, daily = assessment.sample, assessment.daily.sort_index()
    if len(sample) < assessment.summary["customers"] and period >= 1:
        return np.append(0.0, daily.cumsum())[np.searchsorted(daily.index, times, side="right")]
    repeats = np.sort(sample.times[counted_repeats(assessment.fitted, sample)])
    return np.searchsorted(repeats, times + 1e-9, side="right") * (daily.sum() / max(len(repeats), 1))
