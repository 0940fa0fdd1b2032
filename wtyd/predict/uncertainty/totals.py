"""Intervals for the total purchases and revenue of a base."""

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from wtyd.data.histories import Histories
from wtyd.data.periods import MONTH
from wtyd.inference.parallel import ProcessGroup
from wtyd.predict.fitted import Fitted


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


def period_intervals(fitted: Fitted, frame: pd.DataFrame, level: float) -> pd.DataFrame:
    """Add `_low` and `_high` for `purchases` and any `revenue`, to periods that have `days` and perhaps variances."""
    bounds = {}
    for name in [name for name in ("purchases", "revenue") if name in frame]:
        purchases, mean = frame["purchases"].clip(lower=1e-300), frame[name]
        relative = frame.get("variance", purchases) / purchases**2
        if name == "revenue" and fitted.spend:  # amounts vary within a customer, and between customers
            relative = relative + (1 / fitted.spend.p + 1 / max(fitted.spend.q - 2, 0.5)) / purchases
        rows = zip(mean, relative.fillna(0).clip(upper=1e12), frame["days"], strict=True)
        pairs = [total_interval(m, r * m**2, level, model_error(fitted, d, name == "revenue")) for m, r, d in rows]
        bounds[f"{name}_low"], bounds[f"{name}_high"] = np.reshape(pairs, (-1, 2)).T
    return frame.assign(**bounds)


def total_interval(mean: float, variance: float, level: float, log_variance: float = 0.0) -> tuple[float, float]:
    """From the Gamma with these moments, which is normal for a large base and positive for a small one.

    `log_variance` is that of the model's own error, a factor on the total.
    """
    variance += log_variance * mean**2
    if mean < 1e-9 or variance < 1e-12 * mean**2:
        return mean, mean
    low, high = gammaincinv(mean**2 / variance, [(1 - level) / 2, (1 + level) / 2]) * variance / mean
    return float(low), float(high)
