"""Intervals for the population parameters, for covariate effects and for the base's total."""

import copy
import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import gammaincinv

from wtyd.data.histories import Histories
from wtyd.data.periods import MONTH
from wtyd.inference.mle.joint import JointLikelihood
from wtyd.inference.mle.likelihood import FreeValues
from wtyd.inference.parallel import World
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.renewal_tables import LONGEST
from wtyd.predict.rough import RoughForecast
from wtyd.predict.scoring import score

Z95 = 1.959963984540054
VAGUE = 1 / 16  # precision added to the information, so that a flat direction has a finite, huge error
IDENTIFIED = 0.75  # the largest standard error of a log that counts: the interval then spans a factor of 19


def covariance_from(information: np.ndarray) -> np.ndarray:
    curvature, axes = np.linalg.eigh(information)
    return axes / (curvature.clip(min=0) + VAGUE) @ axes.T


def parameter_intervals(fitted: Fitted) -> dict[str, dict[str, Any]]:
    """95% intervals, formed on the log scale; from the percentiles where there are bootstrap refits."""
    if "covariance" not in fitted.record:
        return {}
    population = fitted.network.population
    free = FreeValues(population)
    to_logs = population.link.cpu()[free.coordinate].numpy() * ~free.is_effect[:, None]  # [N, P]
    errors = np.sqrt(np.diag(to_logs.T @ np.array(fitted.record["covariance"]) @ to_logs))
    values = free.get()
    at_bound = np.abs(to_logs).T @ (np.minimum(values - free.low, free.high - values) < 1e-6) > 0
    reach = np.stack([-Z95 * errors, Z95 * errors])
    if "refits" in fitted.record:
        reach = np.quantile((np.array(fitted.record["refits"]) - values) @ to_logs, [0.025, 0.975], axis=0)
    return {
        name: {
            "estimate": value,
            "low": value * math.exp(reach[0, i]),
            "high": value * math.exp(reach[1, i]),
            "log_standard_error": float(errors[i]),
            "identified": bool(errors[i] < IDENTIFIED and not at_bound[i]),
        }
        for i, (name, value) in enumerate(population.values().items())
        if to_logs[:, i].any()
    }


def covariate_effects(fitted: Fitted) -> list[dict[str, Any]]:
    """Each log-linear effect as a factor, with its 95% interval if known, and as a sentence."""
    population = fitted.network.population
    free = FreeValues(population)
    known = "covariance" in fitted.record
    errors = np.sqrt(np.diag(fitted.record["covariance"])) if known else np.zeros(len(free.column))
    effects = []
    for value, error, column, coordinate in zip(free.get(), errors, free.column, free.coordinate, strict=True):
        if not column:
            continue
        covariate, change, step = fitted.coding.columns[column - 1]
        parameter = population.declared[coordinate]
        what = parameter.meaning or parameter.name
        size, error = value * step * (-1 if parameter.inverted else 1), error * step
        factor, low, high = (math.exp(size + z * error) for z in (0, -Z95, Z95))
        verdict = f"is {abs(factor - 1):.0%} {'higher' if factor > 1 else 'lower'}"
        sentence = f"With {change}, a customer's {what} {'shows no clear change' if low < 1 < high else verdict}"
        effect = {"covariate": covariate, "change": change, "on": what, "factor": factor}
        if known:
            sentence += f" (95% interval {low - 1:+.0%} to {high - 1:+.0%})"
            effect |= {"low": low, "high": high, "log_standard_error": float(error)}
        effects.append(effect | {"sentence": sentence + "."})
    for effect in fitted.record.get("event_effects", []):
        name, factor, low, high = (effect[key] for key in ("event", "factor", "low", "high"))
        verdict = f"runs {abs(factor - 1):.0%} {'faster' if factor > 1 else 'slower'}"
        sentence = f"During {name}, buying {'shows no clear change' if low < 1 < high else verdict}"
        sentence += f" (95% interval {low - 1:+.0%} to {high - 1:+.0%})."
        figures = {key: value for key, value in effect.items() if key != "event"}
        effects.append({"covariate": name, "change": name, "on": "purchase clock", **figures, "sentence": sentence})
    return effects


def relative_variance_of_total(fitted: Fitted, sample: Histories, horizon: float, world: World) -> float:
    """What the parameters' own errors add to the variance of the total's log, by the delta method."""
    if "covariance" not in fitted.record:
        return 0.0
    network = copy.deepcopy(fitted.network)
    population, periods = network.population, network.population.periods
    free, centre = FreeValues(population), population.intercept.detach().clone()
    if periods:
        rough = JointLikelihood(population.cpu(), sample, 0, rough=True)
        ends = [min(max(round(horizon / periods.days), 1), LONGEST)]

    def expected(coordinate: int, step: float) -> torch.Tensor:
        with torch.no_grad():
            population.intercept.copy_(centre)[coordinate] += step
        if periods:
            return torch.from_numpy(RoughForecast.of(rough, ends).expected)
        return score(network, sample, ForecastOptions(horizon), world)["expected_purchases"]

    slopes, base = torch.zeros(len(sample), len(centre), dtype=torch.float64), expected(0, 0)
    for coordinate in free.coordinate.unique().tolist():
        slopes[:, coordinate] = (expected(coordinate, 0.05) - base) / 0.05
    total = float(base.sum())
    gradient = (free.design(sample.covariates) * slopes[:, free.coordinate]).sum(0).numpy() / max(total, 1e-300)
    return float(gradient @ np.array(fitted.record.get("forecast_covariance", fitted.record["covariance"])) @ gradient)


def model_error(fitted: Fitted, days: float, revenue: bool = False) -> float:
    """The variance of the log of a total over so many `days`, that the backtests showed beyond sampling error."""
    if not (errors := fitted.record.get("model_error")):
        return 0.0
    backtested = float(np.mean([each["days"] for each in fitted.record["backtests"]]))
    # Months err about a backtest's total independently. Shorter periods err more, but not without limit.
    monthly = min(max(MONTH / days - MONTH / backtested, 0), 3) * errors["month"] ** 2
    return errors["total"] ** 2 + monthly + revenue * errors["spend"] ** 2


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
