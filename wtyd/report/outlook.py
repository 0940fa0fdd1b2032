"""The forecast laid out over time. A sample gives the shapes, and the assessment of everyone the totals."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from wtyd.evaluation.assessment import Assessment
from wtyd.evaluation.summary import LONGEST_BY_MONTH
from wtyd.predict.business.acquisition import forecast_acquisitions
from wtyd.predict.business.forecast import PeriodForecast
from wtyd.predict.business.layout import Layout, thinned_variance
from wtyd.predict.business.periods import ForecastPeriods
from wtyd.predict.business.splits import Split
from wtyd.predict.customers.scoring import score
from wtyd.predict.holes import fitted_holes
from wtyd.report.steps import Steps

FOLLOWED = (30, 800)  # the fewest and the most customers whose forecasts are laid out over time
FOLLOWED_PURCHASES = 20_000  # between those, the time goes with the purchases that have to be simulated


@dataclass(frozen=True)
class Pace:
    """The shares of a forecast's purchases, and of its revenue, that have come by each of `days` after the cutoff."""

    days: np.ndarray
    shares: dict[str, np.ndarray]

    @classmethod
    def of(cls, assessment: Assessment, days: np.ndarray) -> "Pace":
        """`days` run from zero to the horizon."""
        horizon, exact = float(days[-1]), assessment.by_period
        if exact is not None and horizon == assessment.options.horizon:
            days = np.union1d(days, exact.index)
        else:
            exact = None
        followed = np.clip(FOLLOWED_PURCHASES / (1 + assessment.scores["rate"].mean() * horizon), *FOLLOWED)
        # Customers are chosen in proportion to their forecasts, so that a few heavy buyers cannot be missed.
        size = assessment.scores["expected_purchases"].to_numpy()
        size = size + 0.1 * size.mean() + 1e-300
        chance = np.minimum(1, followed * size / size.sum()) if len(size) > followed else np.ones(len(size))
        chosen = np.diff(np.floor(chance.cumsum() + 0.5), prepend=0) > 0

        fitted, sample = assessment.fitted, assessment.sample[chosen]
        layout = Layout(fitted, sample.window, replace(assessment.options, horizon=horizon, shape_only=True), days[1:])
        parts = layout.columns(sample, score(fitted, sample.histories(fitted.coding), layout.options))
        shares: dict[str, np.ndarray] = {
            name: _running(1 / chance[chosen] @ parts[name]) for name in ("purchases", "revenue") if name in parts
        }
        if exact is not None:  # then the sample only fills in between the ends of its periods
            ends = np.searchsorted(days, [0, *exact.index])
            shares = {
                name: np.interp(each, each[ends], _running(exact[name].to_numpy())) for name, each in shares.items()
            }
        return cls(days, shares)

    def share(self, days: np.ndarray, of: str = "purchases") -> np.ndarray:
        return np.interp(days, self.days, self.shares[of])


def _running(values: np.ndarray) -> np.ndarray:
    running = (values + 1e-300).cumsum()
    return np.append(0, running / running[-1])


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
    quarters: pd.DataFrame
    total: pd.Series
    past_edges: np.ndarray
    past: dict[str, np.ndarray]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, base: Assessment, pace: Pace, steps: Steps, last_year: dict[str, np.ndarray]) -> "Business":
        """`last_year` has further columns for the quarters."""
        fitted, window, horizon = base.fitted, base.sample.window, base.options.horizon
        sample = base.arrivals.sample.seen_from(replace(window, end=window.cutoff))
        acquisitions = forecast_acquisitions(base.arrivals.daily, sample, horizon, fitted_holes(fitted))

        def table(periods: ForecastPeriods) -> pd.DataFrame:
            known = forecast_table(base, pace, np.append(0, periods.ends)).assign(end=window.cutoff + periods.edges[1:])
            known["variance"] = thinned_variance(known["purchases"].to_numpy(), np.array(base.totals["variance"]))
            if "revenue" in known:
                known["revenue_variance"] = (
                    base.totals["revenue_variance"] * known["variance"] / max(base.totals["variance"], 1e-300)
                )
            forecast = PeriodForecast(fitted, window, base.options, periods)
            return forecast.completed(known, base.intervals, forecast.future(base.arrivals, acquisitions, Split())[0])

        periods = table(ForecastPeriods(steps.after[1:], steps.after))
        by = "quarter" if horizon <= LONGEST_BY_MONTH else "total"
        quarters = table(ForecastPeriods.of(fitted, window, horizon, by)).assign(**last_year)
        total = table(ForecastPeriods.of(fitted, window, horizon, "total")).iloc[0]

        edges = window.cutoff + steps.before
        days = (base.arrivals.daily, base.daily)
        new, repeats = (np.histogram(each.index, edges // 1 + 0.5, weights=each)[0] for each in days)
        past = {"new_customers": new, "total_purchases": new + repeats}
        return cls(periods, quarters, total, edges, past, acquisitions.warnings)
