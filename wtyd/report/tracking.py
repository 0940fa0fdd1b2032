"""The base's purchases over time, expected and actual. A sample gives the shapes, and the summary the totals."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from wtyd.data.calendar import Calendar
from wtyd.data.sampling import thin
from wtyd.durations import YEAR
from wtyd.evaluation.assessment import Assessment
from wtyd.predict.newcomers import score_newcomers
from wtyd.predict.options import ForecastOptions
from wtyd.predict.scoring import score
from wtyd.predict.timeline import period_ends

FOLLOWED = (30, 800)  # the fewest and the most customers whose forecasts are laid out over time
FOLLOWED_PURCHASES = 20_000  # between those, the time goes with the purchases that have to be simulated
MOST_PERIODS = 110


@dataclass(frozen=True)
class Pace:
    """The shares of a forecast's purchases, and of its revenue, that have come by each of `days` after the cutoff."""

    days: np.ndarray
    shares: dict[str, np.ndarray]

    @classmethod
    def of(cls, assessment: Assessment, horizon: float) -> "Pace":
        followed = np.clip(FOLLOWED_PURCHASES / (1 + assessment.scores["rate"].mean() * horizon), *FOLLOWED)
        # Customers are chosen in proportion to their forecasts, so that a few heavy buyers cannot be missed.
        size = assessment.scores["expected_purchases"].to_numpy()
        size = size + 0.1 * size.mean() + 1e-300
        chance = np.minimum(1, followed * size / size.sum()) if len(size) > followed else np.ones(len(size))
        chosen = np.diff(np.floor(chance.cumsum() + 0.5), prepend=0) > 0
        weights = {"purchases": 1 / chance[chosen]}
        if "expected_spend" in assessment.scores:
            weights["revenue"] = weights["purchases"] * assessment.scores["expected_spend"].to_numpy()[chosen]

        fitted, days = assessment.fitted, horizon * np.linspace(0, 1, 97) ** 1.5
        options = replace(assessment.options, horizon=horizon, period_ends=tuple(days[1:]))
        counts = score(fitted.network, assessment.sample[chosen].histories(fitted.coding), options)["by_period"]
        running = {name: np.append(0, (weight @ counts.numpy() + 1e-300).cumsum()) for name, weight in weights.items()}
        return cls(days, {name: values / values[-1] for name, values in running.items()})

    def share(self, days: np.ndarray, of: str = "purchases") -> np.ndarray:
        return np.interp(days, self.days, self.shares[of])


def forecast_table(base: Assessment, pace: Pace) -> tuple[str, pd.DataFrame]:
    """The period (month, or year for a long horizon) and a row for each: `end`, `days`, `purchases`, `revenue`."""
    calendar, horizon, totals = base.sample.calendar, base.options.horizon, base.summary["forecast"]
    if horizon > 3 * YEAR:
        by, ends = "year", np.append(np.arange(YEAR, horizon - 1, YEAR), horizon)
    else:
        by, ends = "month", period_ends(calendar, horizon, "month")
    table = {"end": calendar.cutoff + ends, "days": np.diff(ends, prepend=0)}
    return by, pd.DataFrame(table | {of: totals[of] * np.diff(pace.share(ends, of), prepend=0) for of in pace.shares})


@dataclass(frozen=True)
class Tracking:
    """Running totals of repeat purchases at `times`, which lie about a `period` of days apart."""

    calendar: Calendar
    period: float
    times: np.ndarray
    actual: np.ndarray
    fitted: np.ndarray
    """Up to the cutoff, from the dates of first purchases alone."""
    forecast: np.ndarray
    """From the cutoff on, starting at the actual total there."""

    @classmethod
    def of(cls, assessment: Assessment, pace: Pace | None) -> "Tracking":
        """`pace` is the holdout's, if there is one."""
        calendar, first = assessment.sample.calendar, assessment.sample.first_time.min()
        period = _period(calendar, calendar.end - first)
        before = calendar.cutoff - _marks(calendar.cutoff - first, period)[::-1]
        after = _marks(calendar.holdout, period) if pace else np.zeros(1)
        times = np.append(before, calendar.cutoff + after[1:])
        actual, forecast = _actual(assessment, times, period), np.zeros(1)
        if pace:
            holdout = assessment.summary["holdout"]
            actual[len(before) - 1] = actual[-1] - holdout["actual"]  # the cutoff may split a day
            forecast = holdout["predicted"] * pace.share(after)
        return cls(calendar, period, times, actual, _fitted(assessment, before), actual[len(before) - 1] + forecast)


def _period(calendar: Calendar, span: float) -> float:
    """Whole weeks, days or units of the log where it is long enough: other periods would beat against those."""
    unit = calendar.time_unit_days or (7 if span > MOST_PERIODS else 1)
    return unit * math.ceil(span / unit / MOST_PERIODS) if span >= 10 * unit else span / 20


def _marks(span: float, period: float) -> np.ndarray:
    """From zero to `span`. The last period takes up the remainder."""
    return np.append(period * np.arange(max(round(span / period), 1)), span)


def _actual(assessment: Assessment, times: np.ndarray, period: float) -> np.ndarray:
    sample, daily = assessment.sample, assessment.daily.sort_index()
    if len(sample) < assessment.summary["customers"] and period >= 1:
        return np.append(0.0, daily.cumsum())[np.searchsorted(daily.index, times, side="right")]
    repeats = np.sort(sample.times[sample.is_repeat])
    return np.searchsorted(repeats, times + 1e-9, side="right") * (daily.sum() / max(len(repeats), 1))


def _fitted(assessment: Assessment, times: np.ndarray) -> np.ndarray:
    """What an average new customer is expected to buy by each age, added up over everyone's ages."""
    fitted, sample = assessment.fitted, assessment.sample
    ages = max(times[-1] - times[0], 1e-6) * np.linspace(0, 1, 9) ** 2
    covariates = thin(sample, 64).histories(fitted.coding).covariates
    # A forecast for each age: one customer's split into periods rests on few paths, and would show bumps.
    forecasts = [score_newcomers(fitted.network, covariates, ForecastOptions(age)) for age in ages[1:]]
    counts = [0, *(each["expected_purchases"].mean().item() for each in forecasts)]
    by_age = PchipInterpolator(ages, np.round(counts, 12))  # a slope of 1e-300 would overflow it
    return assessment.summary["customers"] * by_age((times[:, None] - sample.first_time).clip(min=0)).mean(1)
