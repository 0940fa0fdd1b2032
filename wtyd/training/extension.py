"""Give the trained model its additions: choose them, fit them, and record how the backtests went."""

import copy
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.periods import Periods
from wtyd.data.sampling import thin
from wtyd.data.settings import DAY, LogSettings
from wtyd.data.tables.events import read_events, seen
from wtyd.evaluation.origins import HISTORIES, Refit, deviance
from wtyd.inference.mle.joint import JointLikelihood
from wtyd.inference.mle.newton import climb, climb_jointly
from wtyd.inference.mle.streamed import Everyone, Streamed
from wtyd.inference.parallel import World
from wtyd.model.lifetime.laws import ParetoLifetime
from wtyd.model.population import Population
from wtyd.model.renewal.laws import Exponential
from wtyd.model.subscribers import billing_cycles
from wtyd.predict import correction
from wtyd.predict.fitted import Fitted
from wtyd.predict.rough import RoughForecast
from wtyd.predict.uncertainty import VAGUE, Z95, covariance_from
from wtyd.predict.value import expected_spend
from wtyd.training.selection import Selection

BACKTESTED = (25_000, 60_000)  # the most customers, and repeat purchases, that the backtests look at
MOST_HISTORIES = 18_000  # in the weighted sample of a final fit with additions, whose passes cost several times more
USUAL_ERROR = 0.1  # of a real log's total, in logs; it counts as one more backtest once the plain model is seen to fail


def extend(
    fitted: Fitted, customers: Customers, calendar: Any, world: World, everyone: Everyone | None
) -> tuple[bool, np.ndarray | None]:
    """Changes `fitted`. Returns whether the fit converged, and the information on the population's own values."""
    population, config = copy.deepcopy(fitted.network.population).cpu(), fitted.config
    population.extend(_structure(fitted, population, customers, calendar))
    sample = _sample(customers, *BACKTESTED)
    known = population.observed(sample.histories(fitted.coding))
    selection = Selection.run(population, known, config)
    record: dict[str, Any] = {"choices": selection.choices} | _backtests(fitted, selection, sample)

    population, histories = copy.deepcopy(selection.population), customers.histories(fitted.coding)
    latest, steps = selection.refits[0].curvature if selection.refits else None, config["newton"]["steps"]
    curvature = None if latest is None else latest * len(customers) / len(sample)
    most = max(4 * HISTORIES, min(len(customers) // 4, MOST_HISTORIES)) if population.additions() else None
    # In nats. A large base's top is blurred by the grid, and more so by a sample.
    tolerance = max(0.03 * max(len(customers) / 25_000, 1), 0.1 * (len(customers) / most - 2) if most else 0)
    likelihood = JointLikelihood(population, histories, tolerance, curvature=curvature, most=most, world=world)
    top, converged = climb_jointly(likelihood, steps)
    if everyone:
        _, converged = climb(Streamed(likelihood, top, *everyone), steps)
    population.structure["spread"] = _spread(population, known)

    if selection.choices["correction"]["used"]:
        forecast = RoughForecast.of(JointLikelihood(population, known, 0, rough=True), selection.origins[-1].ends[-1:])
        design = correction.features(population, known, torch.from_numpy(forecast.pace)).numpy()
        learned = correction.centred(selection.coefficients, design, forecast.expected, selection.log_level)
        population.structure["correction"] = learned
    information = None
    if config["parameter_intervals"]["method"] != "none":
        if not population.clock.events:  # whose effects, unlike the others, need the finer grid and the whole sample
            likelihood = JointLikelihood(population, histories, 0, rough=True, most=HISTORIES)
        information, conditional, effects = _information(likelihood, everyone[1] / len(customers) if everyone else 1)
        record |= {"event_effects": effects} | ({} if conditional is None else {"forecast_covariance": conditional})

    # Rank zero's word is final, so that rounding cannot set the ranks apart.
    own = (population.structure, population.state_dict(), record, converged, information)
    structure, state, record, converged, information = world.gather([own])[0]
    fitted.network.population.extend(structure)
    fitted.network.population.load_state_dict(state)
    fitted.config = config | {"structure": structure}
    fitted.record |= record
    return converged, information


def _structure(fitted: Fitted, population: Population, customers: Customers, calendar: Any) -> dict[str, Any]:
    settings, cutoff = LogSettings.from_config(fitted.config["data"]), customers.window.cutoff
    first = float(customers.first_time.min())
    periods = Periods.detect(customers.times[customers.times <= cutoff], customers.window, settings.resolution / DAY)
    structure = {"periods": asdict(periods), "today": cutoff, "window": max(cutoff - first, periods.days)}
    structure |= {"typical_gap": fitted.network.units[0].item()}
    some = thin(customers, 5000).histories(fitted.coding)
    # In periods of more than a day, a billing cycle cannot be told from a habit.
    structure |= {"spread": _spread(population, some), "cycles": billing_cycles(some) if periods.days <= 1 else []}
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
        learned = correction.centred(selection.coefficients, design, expected)
        expected = expected * correction.factor(learned, torch.from_numpy(design)).numpy()
        pace = (origin.past.frequency * days / origin.past.total_time.clamp(min=origin.days)).numpy()
        forecasts = {"wtyd": expected, "pareto_nbd": baseline.forecast.expected, "past_pace": pace}
        date = sample.window.cutoff - math.ceil(days) if days >= 1 else sample.window.cutoff - days
        row = {
            "origin": sample.window.show(date),
            "days": days,
            "customers": len(actual),
            "actual": int(actual.sum()),
        }
        rows.append(row | {name: _errors(actual, forecast) for name, forecast in forecasts.items()})

        noise = np.square(actual - expected * actual.sum() / expected.sum()).sum() / actual.sum() ** 2
        squares["total"].append(math.log(actual.sum() / expected.sum()) ** 2 - noise)
        months = refit.forecast.monthly * actual.sum() / refit.forecast.monthly.sum()
        squares["month"] += (np.log((origin.monthly + 0.5) / (months + 0.5)) ** 2 - 1 / (months + 0.5)).tolist()
        earlier = sample.seen_from(replace(sample.window, cutoff=date, end=sample.window.cutoff))
        if len(earlier) and (spend := expected_spend(fitted, earlier)) is not None:
            count, total = earlier.spending(held_out=True)
            if total.sum() > 0 and count @ spend > 0:
                noise = np.square(total - count * spend).sum() / total.sum() ** 2
                squares["spend"].append(math.log(total.sum() / (count @ spend)) ** 2 - noise)
    if any(each["used"] for each in selection.choices.values()):
        squares["total"].append(USUAL_ERROR**2)
    errors = {name: math.sqrt(max(sum(values), 0) / max(len(values), 1)) for name, values in squares.items()}
    return {"backtests": rows, "model_error": errors}


def _errors(actual: np.ndarray, forecast: np.ndarray) -> dict[str, float]:
    figures = {"predicted": forecast.sum(), "rmse": np.sqrt(np.square(actual - forecast).mean())}
    figures |= {"mae": abs(actual - forecast).mean(), "deviance": deviance(actual, forecast + 1e-9).mean()}
    return {name: float(value) for name, value in figures.items()}


def _information(likelihood: JointLikelihood, scale: float) -> tuple[np.ndarray | None, Any, list[dict[str, Any]]]:
    """On the population's own values, for `scale` times as many customers; their covariance with the additions held
    still, which is what bears on a forecast; and each event's effect.

    The season is held at its estimate unless there are events, which it could stand in for.
    """
    free, events = likelihood.free, likelihood.population.clock.events
    values, own = free.get(), len(free.own.low)
    kinds = free.kinds
    inside = (values > free.low + 1e-6) & (values < free.high - 1e-6)
    moved = np.flatnonzero((kinds == "own") | (inside & ((kinds != "season") | bool(events))))
    information = likelihood.hessian(values, moved) * scale
    if not np.isfinite(information).all():
        return None, None, []
    covariance, effects = covariance_from(information), []
    errors = dict(zip(moved, np.sqrt(np.diag(covariance)), strict=True))
    for name, place in zip(events.names if events else [], np.flatnonzero(kinds == "events"), strict=True):
        error = float(errors.get(place, 1.0))
        factor, low, high = (math.exp(values[place] + z * error) for z in (0, -Z95, Z95))
        effects.append({"event": name, "factor": factor, "low": low, "high": high, "log_standard_error": error})
    left = np.linalg.inv(covariance[:own, :own]) - VAGUE * np.eye(own)
    return left, covariance_from(information[:own, :own]).tolist(), effects
