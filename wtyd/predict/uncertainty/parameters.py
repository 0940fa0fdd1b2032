"""Intervals for the population's parameters, and for the effects of covariates and events."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from wtyd.inference.mle.free_values import FreeValues
from wtyd.predict.fitted import Fitted

Z95 = 1.959963984540054
IDENTIFIED = 0.75  # the largest standard error of a log that counts: the interval then spans a factor of 19
LARGEST_LOG = 300.0  # of a factor, so that an event whose values are tiny does not overflow


def parameter_intervals(fitted: Fitted) -> dict[str, dict[str, Any]]:
    """95% intervals, formed on the log scale; from the percentiles where there are bootstrap refits."""
    record, estimates = fitted.record, fitted.engine.estimates()
    if record.covariance is None:
        return {}
    jacobian = estimates.jacobian
    errors = np.sqrt(np.diag(jacobian.T @ np.array(record.covariance) @ jacobian))
    at_bound = np.abs(jacobian).T @ estimates.at_bound > 0
    reach = np.stack([-Z95 * errors, Z95 * errors])
    if record.refits is not None:
        reach = np.quantile((np.array(record.refits) - estimates.values) @ jacobian, [0.025, 0.975], axis=0)
    return {
        name: {
            "estimate": value,
            "low": value * math.exp(reach[0, i]),
            "high": value * math.exp(reach[1, i]),
            "log_standard_error": float(errors[i]),
            "identified": bool(errors[i] < IDENTIFIED and not at_bound[i]),
        }
        for i, (name, value) in enumerate(estimates.parameters.items())
        if jacobian[:, i].any()
    }


def effects(fitted: Fitted) -> list[dict[str, Any]]:
    """Each log-linear effect of a covariate or an event as a factor, with any 95% interval, and as a sentence."""
    return [*_of_covariates(fitted), *_of_events(fitted)] if fitted.has_renewal_process else []


def _of_covariates(fitted: Fitted) -> Iterator[dict[str, Any]]:
    population, covariance = fitted.population, fitted.record.covariance
    free = FreeValues(population)
    errors = np.zeros(len(free.column)) if covariance is None else np.sqrt(np.diag(covariance))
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
        if covariance is not None:
            sentence += f" (95% interval {low - 1:+.0%} to {high - 1:+.0%})"
            effect |= {"low": low, "high": high, "log_standard_error": float(error)}
        yield effect | {"sentence": sentence + "."}


def _of_events(fitted: Fitted) -> Iterator[dict[str, Any]]:
    """A `factor` is for a value of one. The sentence is for the value at which the effect was fitted."""
    for effect in fitted.record.event_effects:
        assert fitted.structure
        assert fitted.structure.calendar
        factor, low, high, unit = effect.factor, effect.low, effect.high, fitted.structure.calendar.unit(effect.event)
        during = effect.event if unit == 1 else f"{effect.event} at a value of {unit:,.10g}"
        verdict = f"runs {abs(factor - 1):.0%} {'faster' if factor > 1 else 'slower'}"
        sentence = f"During {during}, buying {'shows no clear change' if low < 1 < high else verdict}"
        factors = {"factor": factor, "low": low, "high": high}
        yield {
            "covariate": effect.event,
            "change": effect.event,
            "on": "purchase clock",
            **{name: math.exp(min(math.log(each) / unit, LARGEST_LOG)) for name, each in factors.items()},
            "log_standard_error": effect.log_standard_error / unit,
            "sentence": f"{sentence} (95% interval {low - 1:+.0%} to {high - 1:+.0%}).",
        }
