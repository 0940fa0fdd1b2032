"""Intervals for the total purchases and revenue of a base."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import gammaincinv

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.periods import MONTH
from wtyd.data.sampling import thin
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import ProcessGroup
from wtyd.predict.fitted import Fitted

TYPICAL = 500  # customers on whom the parameters' errors are carried through to the total
VARIANCES = {"purchases": "variance", "revenue": "revenue_variance"}


def parameter_error(fitted: Fitted, sample: Histories, horizon: float, processes: ProcessGroup) -> float:
    """What the parameters' own errors add to the variance of the total's log, by the delta method."""
    if (covariance := fitted.record.forecast_covariance or fitted.record.covariance) is None:
        return 0.0
    gradient = fitted.engine.total_gradient(sample, horizon, processes)
    return float(gradient @ np.array(covariance) @ gradient)


def model_error(fitted: Fitted, days: float, revenue: bool = False) -> float:
    """The variance of the log of a total over so many `days`, that the backtests showed beyond sampling error."""
    if not (errors := fitted.record.model_error):
        return 0.0
    backtested = float(np.mean([each.days for each in fitted.record.backtests]))
    # Months err about a backtest's total independently. Shorter periods err more, but not without limit.
    monthly = min(max(MONTH / days - MONTH / backtested, 0), 3) * errors.month**2
    return errors.total**2 + monthly + (errors.spend**2 if revenue else 0)


@dataclass(frozen=True)
class TotalIntervals:
    """The one route to a total's interval, for every call that gives one."""

    fitted: Fitted
    level: float
    parameter_variance: float  # of the log of the whole horizon's total

    @classmethod
    def of(
        cls, fitted: Fitted, sample: Customers, options: ForecastOptions, processes: ProcessGroup
    ) -> "TotalIntervals":
        """For forecasts within the options' horizon, of the base that `sample` stands for."""
        return cls(
            fitted, options.interval, parameter_error(fitted, _typical(sample, fitted), options.horizon, processes)
        )

    def bounds(self, mean: float, variance: float, days: float, revenue: bool = False) -> tuple[float, float]:
        """`variance` is the sum of the customers' own, and `days` the length of the period."""
        # The backtests' errors hold those of their own parameters.
        error = max(self.parameter_variance, model_error(self.fitted, days, revenue))
        return total_interval(mean, variance, self.level, error)

    def added_to(self, periods: pd.DataFrame, days: np.ndarray) -> pd.DataFrame:
        """With `_low` and `_high` for `purchases` and any `revenue`, in place of their variances."""
        bounds = {}
        for name, variance in VARIANCES.items():
            if name in periods:
                rows = zip(periods[name], periods[variance], days, strict=True)
                pairs = [self.bounds(*row, revenue=name == "revenue") for row in rows]
                bounds[f"{name}_low"], bounds[f"{name}_high"] = np.reshape(pairs, (-1, 2)).T
        return periods.drop(columns=list(VARIANCES.values()), errors="ignore").assign(**bounds)


def total_interval(mean: float, variance: float, level: float, log_variance: float = 0.0) -> tuple[float, float]:
    """From the Gamma with these moments, which is normal for a large base and positive for a small one.

    `log_variance` is that of the model's own error, a factor on the total.
    """
    variance += log_variance * mean**2
    if mean < 1e-9 or variance < 1e-12 * mean**2:
        return mean, mean
    low, high = gammaincinv(mean**2 / variance, [(1 - level) / 2, (1 + level) / 2]) * variance / mean
    return float(low), float(high)


def _typical(sample: Customers, fitted: Fitted) -> Histories:
    """A few customers, evenly spread. A summary table's rows come up as often as their weights say."""
    if sample.weights is None:
        return thin(sample, TYPICAL).histories(fitted.coding)
    ends = sample.weights.cumsum()
    rows = np.searchsorted(ends, (np.arange(TYPICAL) + 0.5) * ends[-1] / TYPICAL)
    return sample.histories(fitted.coding)[torch.from_numpy(rows)]
