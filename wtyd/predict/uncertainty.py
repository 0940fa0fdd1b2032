"""Intervals for the population parameters, for covariate effects and for the base's total."""

import copy
import math
from typing import Any

import numpy as np
import torch
from scipy.special import gammaincinv

from wtyd.data.histories import Histories
from wtyd.inference.mle.likelihood import FreeValues
from wtyd.inference.parallel import World
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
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
    return effects


def relative_variance_of_total(fitted: Fitted, sample: Histories, horizon: float, world: World) -> float:
    """What the parameters' own errors add to the variance of the total's log, by the delta method."""
    if "covariance" not in fitted.record:
        return 0.0
    network = copy.deepcopy(fitted.network)
    free, plain = FreeValues(network.population), ForecastOptions(horizon)
    centre = network.population.intercept.detach().clone()

    def expected(coordinate: int, step: float) -> torch.Tensor:
        with torch.no_grad():
            network.population.intercept.copy_(centre)[coordinate] += step
        return score(network, sample, plain, world)["expected_purchases"]

    slopes, total = torch.zeros(len(sample), len(centre), dtype=torch.float64), 0.0
    for coordinate in free.coordinate.unique().tolist():
        up, down = expected(coordinate, 0.1), expected(coordinate, -0.1)
        slopes[:, coordinate], total = (up - down) / 0.2, float((up + down).sum()) / 2
    gradient = (free.design(sample.covariates) * slopes[:, free.coordinate]).sum(0).numpy() / max(total, 1e-300)
    return float(gradient @ np.array(fitted.record["covariance"]) @ gradient)


def total_interval(mean: float, variance: float, level: float) -> tuple[float, float]:
    """From the Gamma with these moments, which is normal for a large base and positive for a small one."""
    if mean < 1e-9 or variance < 1e-12 * mean**2:
        return mean, mean
    low, high = gammaincinv(mean**2 / variance, [(1 - level) / 2, (1 + level) / 2]) * variance / mean
    return float(low), float(high)
