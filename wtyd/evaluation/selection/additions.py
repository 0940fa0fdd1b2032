"""Choose the additions to the paper's model, one after another, by backtests inside the training window."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from wtyd.evaluation.backtest.backtester import Backtest, Backtester, refit_beside
from wtyd.evaluation.selection import rules
from wtyd.evaluation.selection.rules import Verdict
from wtyd.inference.amortized import AmortizedModel
from wtyd.model.schedules.cycles import share_on_cycles
from wtyd.predict.record import Choice

SCREENING_STEPS = {"lapses": 20, "schedules": 20, "season": 3, "anniversary": 4, "dormancy": 6, "cohorts": 4}
"""The candidates in the order in which they are tried, with the Newton steps in which each must show promise."""
MANY_ON_CYCLES = 0.3
"""With this share of the gaps on a cycle, schedules are tried first: lapses would be slow to fit to such clockwork."""
NEARLY_ALL = 0.95
"""The other additions act on habits alone, and are not tried where schedules make this share of the forecast."""
TOO_SHORT = "the log is too short for a backtest"


@dataclass(frozen=True)
class Selection:
    """The chosen model as fitted at the latest origin, its backtests (the latest first), and each choice's reason."""

    network: AmortizedModel
    backtests: list[Backtest]
    choices: dict[str, Choice]


def select_additions(network: AmortizedModel, backtester: Backtester, asked: Mapping[str, bool | str]) -> Selection:
    """`network` already has its whole periods and its calendar. `asked` says true, false or auto for each candidate."""
    network = _adding(network, *(name for name in SCREENING_STEPS if asked[name] is True))
    origins, backtests, choices = backtester.rolling_origins(network.population), [], {}
    if origins:
        backtests = backtester.following(backtester.at(network, origins[0]), origins)
    for name in _in_order(backtests):
        if asked[name] != "auto":
            choices[name] = Choice(bool(asked[name]), forced=True, reason="as set")
        elif not backtests:
            choices[name] = Choice(False, forced=False, reason=TOO_SHORT)
        else:
            backtester.processes.progress.describe(f"trying {name}")
            verdict, candidate = _try(name, backtester, backtests)
            choices[name] = Choice(verdict.accepted, forced=False, reason=verdict.reason)
            if verdict.accepted:
                backtests = candidate
    return Selection(
        backtests[0].fit.network if backtests else network, backtests, {name: choices[name] for name in SCREENING_STEPS}
    )


def _in_order(backtests: list[Backtest]) -> list[str]:
    names = list(SCREENING_STEPS)
    cycles = backtests[0].population.structure.cycles if backtests else ()
    if cycles and share_on_cycles(backtests[0].origin.past, cycles) > MANY_ON_CYCLES:
        names.sort(key=lambda name: name != "schedules")
    return names


def _try(name: str, backtester: Backtester, without: list[Backtest]) -> tuple[Verdict, list[Backtest]]:
    """The verdict on one addition, and the backtests of the model that has it, if it got that far."""
    if obstacle := rules.obstacle(name, without[0].population.structure):
        return Verdict(False, obstacle), []
    if without[0].population.schedules and _share_on_schedule(without[0]) > NEARLY_ALL:
        return Verdict(False, "nearly all purchases are on a schedule"), []
    if (latest := _screened(name, backtester, without[0])) is None:
        return Verdict(False, "the log shows no sign of it"), []
    if not latest.fit.converged:
        precision = refit_beside(without[0])
        latest = backtester.at(latest.fit.network, latest.origin, precision=precision, curvature=latest.fit.curvature)
    candidate = backtester.beside(latest, without)
    return rules.judge(name, without, candidate), candidate


def _share_on_schedule(backtest: Backtest) -> float:
    return float(np.sum(backtest.forecast.monthly_on_schedule) / backtest.forecast.monthly.sum())


def _screened(name: str, backtester: Backtester, without: Backtest) -> Backtest | None:
    """A few Newton steps with the addition. If it does not soon fit better than chance allows, it needs no backtest."""
    steps, precision = SCREENING_STEPS[name], refit_beside(without)
    candidate = backtester.at(_adding(without.fit.network, name), without.origin, steps=steps, precision=precision)
    if rules.fits_better(name, without, candidate):
        return candidate
    # Mild lapses can be lost in the rough grid's error, so a hint of them earns a second look on a finer one.
    if name == "lapses" and rules.standard_errors([without], [candidate.log_predictive - without.log_predictive]) > 1:
        candidate = backtester.at(
            candidate.fit.network, without.origin, steps=steps, precision=replace(precision, rough=False)
        )
        if rules.fits_better(name, without, candidate):
            return candidate
    return None


def _adding(network: AmortizedModel, *names: str) -> AmortizedModel:
    population = network.population
    return network.with_population(population.with_structure(population.structure.adding(*names)))
