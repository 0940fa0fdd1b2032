"""Give the final model a head, where one is asked for or helps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from wtyd.errors import WtydError
from wtyd.evaluation.backtest.backtester import Backtest, Backtester
from wtyd.evaluation.backtest.examples import by_returners, examples_for, forecast_inputs
from wtyd.evaluation.selection import rules
from wtyd.evaluation.selection.additions import TOO_SHORT
from wtyd.evaluation.selection.head import select_head
from wtyd.evaluation.selection.level import log_level
from wtyd.heads.base import Head, build_head
from wtyd.heads.examples import Examples, HeadTrainer
from wtyd.heads.returners import RETURN_CHANCE
from wtyd.model.population import Population
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.predict.record import Choice
from wtyd.training.estimation.settings import EstimationSettings

LINEAR = {"_target_": "wtyd.heads.LinearHead", "name": "linear"}
MOST_RETURNED = 0.2  # of the total


def with_head(fitted: Fitted, backtester: Backtester, backtests: Sequence[Backtest], trainer: HeadTrainer) -> Fitted:
    """`backtests` are those of the chosen additions. Their bias sets the head's level."""
    asked, population = EstimationSettings.of(fitted.config).additions["correction"], fitted.population
    if not asked:
        return _with_choice(fitted, Choice(False, forced=True, reason="as set"))
    examples = examples_for(population, backtester) if backtests else []
    if not examples and asked is True:
        raise WtydError(
            "A head is learned from backtests, and this log is too short for any. "
            "Remove correction=true, or the head that you named."
        )
    if not examples:
        return _with_choice(fitted, Choice(False, forced=False, reason=TOO_SHORT))

    candidates = _candidates(fitted.config["head"], forced=asked is True)
    builders = {name: partial(_untaught, fitted, settings) for name, settings in candidates.items()}
    is_plain = set(population.structure.additions) <= {"ends"}  # which the log dictates, and no backtest chose
    selection = select_head(builders, examples, trainer, plain=is_plain)
    best = selection.trials[0] if asked is True else selection.best
    fitted = fitted.with_record(head_deviance={trial.name: trial.deviance_ratio for trial in selection.trials})

    reasons = []
    if best:
        change = rules.describe_change(best.deviance_ratio)
        reasons.append(f"the {best.name} head {change} the error for customers whom it had not seen")
    if bias := rules.bias(backtests):
        reasons.append(f"the backtests' totals ran {abs(np.expm1(-bias)):.0%} {'low' if bias > 0 else 'high'}")
    if not reasons:
        return _with_choice(fitted, Choice(False, forced=False, reason="it did not clearly help the backtests"))

    # With nothing learned, a linear head moves the total alone.
    settings, head = (candidates[best.name], best.head) if best else (LINEAR, _untaught(fitted, LINEAR))
    if abs(level := _complete(head, population, backtester, backtests, examples)) >= 0.005:
        reasons.append(f"the total is {'raised' if level > 0 else 'lowered'} by {abs(np.expm1(level)):.0%}")
    fitted = replace(fitted, head=head, config={**fitted.config, "head": settings})
    return _with_choice(fitted, Choice(True, asked is True, "as set" if asked is True else "; ".join(reasons)))


def _complete(
    head: Head, population: Population, backtester: Backtester, backtests: Sequence[Backtest], examples: list[Examples]
) -> float:
    """Set what a head that has learned still lacks: its support, its returns and its level. Returns that log level."""
    head.support.cover([each.inputs for each in examples])
    head.return_chance.fill_(RETURN_CHANCE)
    known, periods = population.observed(backtester.sample.histories(backtester.coding)), backtests[-1].origin.periods
    inputs, expected, _ = forecast_inputs(population, known, periods, backtester.processes)
    head.set_level(inputs, expected)
    level = log_level(backtests, shift=-float(np.mean([head.log_change(each) for each in examples])))
    # The returns are a part of that total, so the others make room for them, up to a point.
    returned = (by_returners(inputs, periods).sum() / expected.sum()).item() / math.exp(level)
    head.log_level += level + math.log1p(-min(returned, MOST_RETURNED))
    return level


def _candidates(settings: Config, forced: bool) -> dict[str, Config]:
    """The heads to try, the simplest first. `correction=true` by itself means the linear one."""
    if settings["name"] != "auto":
        return {settings["name"]: settings}
    return {"linear": LINEAR} if forced else {"linear": LINEAR, "neural": {**settings, "name": "neural"}}


def _untaught(fitted: Fitted, settings: Config) -> Head:
    # Where the backtests choose among heads, no seed may tip the choice. A head that is named follows the seed.
    seed = 0 if fitted.config["head"]["name"] == "auto" else fitted.config["seed"]
    return (
        build_head({**fitted.config, "head": settings, "seed": seed}, len(fitted.coding.columns))
        .to(fitted.device)
        .eval()
    )


def _with_choice(fitted: Fitted, choice: Choice) -> Fitted:
    return fitted.with_record(choices={**fitted.record.choices, "correction": choice})
