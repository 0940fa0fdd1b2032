"""The forecast laid out over time. A sample gives the shapes, and the summary the totals."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from wtyd.evaluation.assessment import Assessment
from wtyd.predict.business.acquisition import forecast_acquisitions
from wtyd.predict.business.cohorts import follow_cohorts
from wtyd.predict.business.forecast import PeriodForecast, thinned_variance
from wtyd.predict.customers.scoring import score
from wtyd.predict.value import revenue_by_period
from wtyd.report.steps import Steps

FOLLOWED = (30, 800)  # the fewest and the most customers whose forecasts are laid out over time
FOLLOWED_PURCHASES = 20_000  # between those, the time goes with the purchases that have to be simulated


@dataclass(frozen=True)
class Pace:
    """The shares of a forecast's purchases, and of its revenue, that have come by each of `days` after the cutoff."""

    days: np.ndarray
    shares: dict[str, np.ndarray]
    variance: float  # of the total purchases

    @classmethod
    def of(cls, assessment: Assessment, days: np.ndarray) -> "Pace":
        """`days` run from zero to the horizon."""
        horizon = float(days[-1])
        followed = np.clip(FOLLOWED_PURCHASES / (1 + assessment.scores["rate"].mean() * horizon), *FOLLOWED)
        # Customers are chosen in proportion to their forecasts, so that a few heavy buyers cannot be missed.
        size = assessment.scores["expected_purchases"].to_numpy()
        size = size + 0.1 * size.mean() + 1e-300
        chance = np.minimum(1, followed * size / size.sum()) if len(size) > followed else np.ones(len(size))
        chosen = np.diff(np.floor(chance.cumsum() + 0.5), prepend=0) > 0

        fitted, sample = assessment.fitted, assessment.sample[chosen]
        options = replace(assessment.options, horizon=horizon, period_ends=tuple(days[1:]))
        scores, weight = score(fitted, sample.histories(fitted.coding), options), 1 / chance[chosen]
        counts = scores["by_period"].numpy()
        parts = {"purchases": counts, "revenue": revenue_by_period(fitted, sample, counts, days[1:])}
        running = {name: (weight @ each + 1e-300).cumsum() for name, each in parts.items() if each is not None}
        variance = weight @ scores["variance"].numpy() * assessment.summary["customers"] / len(size)
        return cls(days, {name: np.append(0, values / values[-1]) for name, values in running.items()}, variance)

    def share(self, days: np.ndarray, of: str = "purchases") -> np.ndarray:
        return np.interp(days, self.days, self.shares[of])


def forecast_table(base: Assessment, pace: Pace, edges: np.ndarray) -> pd.DataFrame:
    """A row for each period between `edges`: `end`, `days`, `purchases` and `revenue`."""
    table = {"end": base.sample.window.cutoff + edges[1:], "days": np.diff(edges)}
    return pd.DataFrame(
        table | {of: base.summary["forecast"][of] * np.diff(pace.share(edges, of)) for of in pace.shares}
    )


@dataclass(frozen=True)
class Business:
    """The whole business: the columns of `forecast(new_customers=True)`, and what came before the cutoff."""

    periods: pd.DataFrame
    total: pd.Series
    past_edges: np.ndarray
    past: dict[str, np.ndarray]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, base: Assessment, pace: Pace, steps: Steps, known: pd.DataFrame) -> "Business":
        """`known` is the `forecast_table`."""
        window, horizon = base.sample.window, base.options.horizon
        sample, ends = base.sample.seen_from(replace(window, end=window.cutoff)), steps.after[1:]
        acquisitions = forecast_acquisitions(base.arrivals, sample, horizon)
        future = follow_cohorts(base.fitted, sample, acquisitions, ends, np.empty(0))
        complete = PeriodForecast(base.fitted, window, base.options, ends).completed
        variance = thinned_variance(known["purchases"].to_numpy(), np.array(pace.variance))
        periods = complete(known.assign(variance=variance), future)
        whole = replace(future, each={name: values.sum(1, keepdims=True) for name, values in future.each.items()})
        total = complete(known.sum().to_frame().T.assign(variance=pace.variance), whole).iloc[0]

        edges = window.cutoff + steps.before
        days = (base.arrivals, base.daily)
        new, repeats = (np.histogram(each.index, edges // 1 + 0.5, weights=each)[0] for each in days)
        past = {"new_customers": new, "total_purchases": new + repeats}
        return cls(periods, total, edges, past, acquisitions.warnings)
