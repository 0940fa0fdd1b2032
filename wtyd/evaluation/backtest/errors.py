"""How the chosen model did in its backtests: beside two baselines, and beyond what chance explains."""

import math
from collections.abc import Iterator

import numpy as np

from wtyd.evaluation.backtest.backtester import Backtest, Backtester
from wtyd.evaluation.deviance import deviance
from wtyd.inference.amortized import AmortizedModel
from wtyd.model.lifetime.laws import ParetoLifetime
from wtyd.model.population import Population
from wtyd.model.renewal.laws import Exponential
from wtyd.predict.fitted import Fitted
from wtyd.predict.record import BacktestResult, ForecastErrors, ModelError
from wtyd.predict.value import expected_spend

# Two overlapping backtests can be lucky, so the usual error of a total, in logs, counts beside them.
USUAL_ERROR = 0.1
"""It counts as one more backtest on a log that needed an addition, and so is not one of the plain model."""
USUAL_ERROR_OF_DRIFT = 0.2
"""It counts as much as all the backtests on a log that needed a head, as nearly every real one does.

It is about the root mean square over 26 holdouts of 12 real logs, those around an election left out.
"""


def beside_baselines(backtester: Backtester, backtests: list[Backtest]) -> list[BacktestResult]:
    """The model's figures are its own, without any head, which has learned from these purchases."""
    origins = [each.origin for each in backtests]
    baselines = backtester.following(backtester.at(_pareto_nbd(backtests[0].fit.network), origins[0]), origins)
    results = []
    for origin, backtest, baseline in zip(origins, backtests, baselines, strict=True):
        past, actual = origin.past, origin.actual
        past_pace = (past.frequency * origin.days / past.total_time.clamp(min=origin.period_days)).numpy()
        errors = (_errors(actual, each) for each in (backtest.forecast.expected, baseline.forecast.expected, past_pace))
        results.append(BacktestResult(backtester.show(origin), origin.days, len(actual), int(actual.sum()), *errors))
    return results


def model_error(fitted: Fitted, backtests: list[Backtest]) -> ModelError:
    """The errors of the totals, of their months and of the amounts."""
    totals = [_excess(each.origin.actual, each.forecast.expected) for each in backtests]
    choices = fitted.record.choices
    if choices["correction"].used and not choices["correction"].forced:
        totals += [USUAL_ERROR_OF_DRIFT**2] * len(backtests)
    elif any(each.used for each in choices.values()):
        totals.append(USUAL_ERROR**2)
    months = [square for each in backtests for square in _monthly_excess(each)]
    return ModelError(_root_mean(totals), _root_mean(months), _root_mean(list(_spend_excess(fitted, backtests))))


def _pareto_nbd(network: AmortizedModel) -> AmortizedModel:
    """In the same whole periods as `network`."""
    poisson = Population(Exponential(), ParetoLifetime(), structure=network.population.structure.without_additions())
    poisson.start_from(*network.units.tolist())
    return network.with_population(poisson.to(network.device))


def _errors(actual: np.ndarray, forecast: np.ndarray) -> ForecastErrors:
    return ForecastErrors(
        predicted=float(forecast.sum()),
        rmse=float(np.sqrt(np.square(actual - forecast).mean())),
        mae=float(abs(actual - forecast).mean()),
        deviance=float(deviance(actual, forecast + 1e-9).mean()),
    )


def _excess(actual: np.ndarray, expected: np.ndarray) -> float:
    """The squared log error of a total, less what the customers' own chance would add to it."""
    chance = np.square(actual - expected * actual.sum() / expected.sum()).sum() / actual.sum() ** 2
    return math.log(actual.sum() / expected.sum()) ** 2 - chance


def _monthly_excess(backtest: Backtest) -> list[float]:
    """The same for each month, with the total put right."""
    actual, forecast = backtest.origin.monthly, backtest.forecast.monthly
    expected = forecast * actual.sum() / forecast.sum()
    return (np.log((actual + 0.5) / (expected + 0.5)) ** 2 - 1 / (expected + 0.5)).tolist()


def _spend_excess(fitted: Fitted, backtests: list[Backtest]) -> Iterator[float]:
    """The same for the revenue of each backtest, given its true counts."""
    for customers in (each.origin.customers for each in backtests):
        if (spend := expected_spend(fitted, customers)) is not None:
            count, total = customers.spending(held_out=True)
            if total.sum() > 0 and count @ spend > 0:
                chance = np.square(total - count * spend).sum() / total.sum() ** 2
                yield math.log(total.sum() / (count @ spend)) ** 2 - chance


def _root_mean(squares: list[float]) -> float:
    return math.sqrt(max(sum(squares), 0) / max(len(squares), 1))
