"""Give the trained model its additions: choose them, fit them, and record how the backtests went."""

import copy
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from wtyd.data.customers import Customers
from wtyd.data.events import read_events, seen
from wtyd.data.histories import Histories
from wtyd.data.periods import Periods
from wtyd.data.sampling import thin
from wtyd.data.settings import DAY, LogSettings
from wtyd.evaluation.origins import HISTORIES, Refit, deviance
from wtyd.inference.mle.joint import JointLikelihood
from wtyd.inference.mle.newton import climb_jointly
from wtyd.inference.parallel import World
from wtyd.model.lifetime.laws import ParetoLifetime
from wtyd.model.population import Population
from wtyd.model.renewal.laws import Exponential
from wtyd.predict import correction
from wtyd.predict.fitted import Fitted
from wtyd.predict.rough import RoughForecast
from wtyd.predict.uncertainty import Z95, covariance_from
from wtyd.predict.value import expected_spend
from wtyd.training.selection import BIAS_KEPT, Selection

# The most customers, and repeat purchases, that the backtests and the additions' final fit look at.
BACKTESTED, FITTED = (25_000, 40_000), (65_000, 200_000)


def extend(fitted: Fitted, customers: Customers, calendar: Any, world: World) -> np.ndarray | None:
    """Changes `fitted`. With additions, returns the information on the other parameters that is left after theirs."""
    population, config = copy.deepcopy(fitted.network.population).cpu(), fitted.config
    population.extend(_structure(fitted, population, customers, calendar))
    sample = _sample(customers, *BACKTESTED)
    histories = population.observed(sample.histories(fitted.coding))
    selection = Selection.run(population, histories, config, world)

    population, latest = (
        copy.deepcopy(selection.population),
        selection.refits[0].curvature if selection.refits else None,
    )
    larger = _sample(customers, *FITTED) if population.additions() else sample
    curvature = None if latest is None else latest * len(larger) / len(sample)
    past = population.observed(larger.histories(fitted.coding))
    most = max(2 * HISTORIES, len(larger) // 4)
    likelihood = JointLikelihood(population, past, 0.1, curvature=curvature, most=most, world=world)
    top, _ = climb_jointly(likelihood, max(config["newton"]["steps"], 1))
    population.structure["spread"] = _spread(population, histories)

    record: dict[str, Any] = {"choices": selection.choices} | _backtests(fitted, selection, sample)
    if selection.coefficients is not None:
        forecast = RoughForecast.of(JointLikelihood(population, past, 0, rough=True), selection.origins[-1].ends[-1:])
        design = correction.features(population, past, torch.from_numpy(forecast.pace)).numpy()
        bias = np.median([math.log(each["actual"] / each["wtyd"]["predicted"]) for each in record["backtests"]])
        learned = correction.centred(selection.coefficients, design, forecast.expected, BIAS_KEPT * bias)
        population.structure["correction"] = learned
    information = None
    if population.additions() and config["parameter_intervals"]["method"] != "none":
        if not population.clock.events:  # whose effects, unlike the others, need the finer grid and sample
            likelihood = JointLikelihood(population, past, 0, rough=True, curvature=top.spread, most=HISTORIES)
        information, record["event_effects"] = _information(likelihood, len(customers) / len(larger))

    # Rank zero's word is final, so that rounding cannot set the ranks apart.
    structure, state, record, information = world.gather(
        [(population.structure, population.state_dict(), record, information)]
    )[0]
    fitted.network.population.extend(structure)
    fitted.network.population.load_state_dict(state)
    fitted.config = config | {"structure": structure}
    fitted.record |= record
    return information


def _structure(fitted: Fitted, population: Population, customers: Customers, calendar: Any) -> dict[str, Any]:
    settings, cutoff = LogSettings.from_config(fitted.config["data"]), customers.calendar.cutoff
    first = float(customers.first_time.min())
    periods = Periods.detect(customers.times[customers.times <= cutoff], customers.calendar, settings.resolution / DAY)
    structure = {"periods": asdict(periods), "today": cutoff, "window": max(cutoff - first, periods.days)}
    structure |= {"typical_gap": fitted.network.units[0].item()}
    structure |= {"spread": _spread(population, thin(customers, 5000).histories(fitted.coding))}
    if calendar is not None:
        spans = read_events(calendar, settings)
        structure["events"] = {"names": seen(spans, first, cutoff), "spans": spans}
    return structure


@torch.no_grad()
def _spread(population: Population, histories: Histories) -> float:
    """How far covariates move most customers' log rate or log k, which the shared grids have to cover."""
    moved = torch.tensor([block != "lifetime" for block in population.blocks])
    return population.prior(histories.covariates)[:, moved].abs().amax(1).quantile(0.99).item()


def _sample(customers: Customers, most: int, most_repeats: int) -> Customers:
    return thin(customers, min(most, max(int(len(customers) * most_repeats / max(customers.tally().sum(), 1)), 2500)))


def _backtests(fitted: Fitted, selection: Selection, sample: Customers) -> dict[str, Any]:
    """Each origin's figures beside two baselines', and the errors that sampling does not explain."""
    if not selection.origins:
        return {"backtests": []}
    poisson, structure = Population(Exponential(), ParetoLifetime()), selection.population.structure
    poisson.start_from(*fitted.network.units.tolist())
    poisson.extend({name: structure[name] for name in ("periods", "today", "window", "typical_gap")})
    baselines = selection.everywhere(Refit(poisson, selection.origins[0]))

    rows, squares = [], dict[str, list[float]](total=[], month=[], spend=[])
    for refit, baseline, design in zip(selection.refits, baselines, selection.designs(), strict=True):
        origin, actual, expected = refit.origin, refit.origin.actual, refit.forecast.expected
        days = origin.periods * origin.days
        if selection.coefficients is not None:
            learned = correction.centred(selection.coefficients, design, expected)
            expected = expected * correction.factor(learned, torch.from_numpy(design)).numpy()
        pace = (origin.past.frequency * days / origin.past.total_time.clamp(min=origin.days)).numpy()
        forecasts = {"wtyd": expected, "pareto_nbd": baseline.forecast.expected, "past_pace": pace}
        date = sample.calendar.cutoff - math.ceil(days) if days >= 1 else sample.calendar.cutoff - days
        row = {
            "origin": sample.calendar.show(date),
            "days": days,
            "customers": len(actual),
            "actual": int(actual.sum()),
        }
        rows.append(row | {name: _errors(actual, forecast) for name, forecast in forecasts.items()})

        noise = np.square(actual - expected * actual.sum() / expected.sum()).sum() / actual.sum() ** 2
        squares["total"].append(math.log(actual.sum() / expected.sum()) ** 2 - noise)
        months = refit.forecast.monthly * actual.sum() / refit.forecast.monthly.sum()
        squares["month"] += (np.log((origin.monthly + 0.5) / (months + 0.5)) ** 2 - 1 / (months + 0.5)).tolist()
        earlier = sample.seen_from(replace(sample.calendar, cutoff=date, end=sample.calendar.cutoff))
        if len(earlier) and (spend := expected_spend(fitted, earlier)) is not None:
            count, total = earlier.spending(held_out=True)
            if total.sum() > 0 and count @ spend > 0:
                noise = np.square(total - count * spend).sum() / total.sum() ** 2
                squares["spend"].append(math.log(total.sum() / (count @ spend)) ** 2 - noise)
    errors = {name: math.sqrt(max(sum(values), 0) / max(len(values), 1)) for name, values in squares.items()}
    return {"backtests": rows, "model_error": errors}


def _errors(actual: np.ndarray, forecast: np.ndarray) -> dict[str, float]:
    figures = {"predicted": forecast.sum(), "rmse": np.sqrt(np.square(actual - forecast).mean())}
    figures |= {"mae": abs(actual - forecast).mean(), "deviance": deviance(actual, forecast + 1e-9).mean()}
    return {name: float(value) for name, value in figures.items()}


def _information(likelihood: JointLikelihood, scale: float) -> tuple[np.ndarray | None, list[dict[str, Any]]]:
    """On the population's own values, for `scale` times as many customers; and each event's effect.

    The season is held at its estimate unless there are events, which it could stand in for.
    """
    free, events = likelihood.free, likelihood.population.clock.events
    values, own = free.get(), len(free.own.low)
    kinds = free.kinds
    inside = (values > free.low + 1e-6) & (values < free.high - 1e-6)
    moved = np.flatnonzero((kinds == "own") | (inside & ((kinds != "season") | bool(events))))
    information = likelihood.hessian(values, moved)
    if not np.isfinite(information).all():
        return None, []
    covariance, effects = covariance_from(information), []
    errors = dict(zip(moved, np.sqrt(np.diag(covariance)), strict=True))
    for name, place in zip(events.names if events else [], np.flatnonzero(kinds == "events"), strict=True):
        error = float(errors.get(place, 1.0))
        factor, low, high = (math.exp(values[place] + z * error) for z in (0, -Z95, Z95))
        effects.append({"event": name, "factor": factor, "low": low, "high": high, "log_standard_error": error})
    return np.linalg.inv(covariance[:own, :own]) * scale, effects
