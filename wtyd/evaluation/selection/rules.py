"""The rules by which backtests accept or refuse an addition. Each compares the model with it and without it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from wtyd.durations import YEAR
from wtyd.evaluation.backtest.backtester import Backtest, figure_of_each
from wtyd.evaluation.deviance import deviance
from wtyd.model.structure import Structure

CLEAR = 2.5
"""The standard errors by which a gain must exceed zero. That makes one false choice in 160."""
FIT_MARGIN, COHORTS_MARGIN = 2.0, 5.0
"""The nats that an addition must gain, beyond one for each of its values. A trend over cohorts is laid out on a wider
grid, whose error alone moves the likelihood by up to three, and no later test of it asks for a clear gain."""
MOST_HARM = 1.01
"""An addition is refused if it multiplies the customers' deviance by more, with the total put right and without."""
SEASONAL_GAIN = 0.2
"""The share that a season must take off the months' deviance. Shocks alone move that by about a tenth."""
SEASONAL_MARGIN = 4 * CLEAR**2
"""What it must take off besides, since a small shop's months are mostly chance."""
YEARS_NEEDED = {"season": 1.0, "anniversary": 1.5}
"""The length of log that can show each of the two yearly additions."""
NEARLY_A_YEAR = 0.75
"""The season is judged at origins that have a year of data before them. If there is none, nine months will do."""
REFIT_NOISE = 0.02
"""The error that fitting on a sample gives a total, as seen on simulated shops."""


class Verdict(NamedTuple):
    accepted: bool
    reason: str


def obstacle(name: str, structure: Structure) -> str | None:
    """Why an addition cannot be tried on this log at all, if it cannot."""
    if name in YEARS_NEEDED and structure.periods.days > YEAR / 3:
        return "the periods are too long to show it"
    if (structure.span + structure.periods.days) / YEAR < YEARS_NEEDED.get(name, 0):
        return "the log is too short to know"
    if name == "dormancy" and "lapses" not in structure.additions:
        return "there are no lapses"
    if name == "schedules" and structure.periods.days != 1:
        return "the log is not in whole days"
    if name == "schedules" and not structure.cycles:
        return "hardly anyone keeps a cycle"
    return None


def fits_better(name: str, without: Backtest, candidate: Backtest) -> bool:
    """Whether the addition raises the likelihood before the origin by more than its values would by chance."""
    gains = np.subtract(*figure_of_each([candidate, without], lambda each: each.log_likelihood))
    values = sum(each.numel() for each in candidate.population.additions()[name].state_dict().values())
    # What chance adds to the likelihood of all the histories grows as a smaller share of them is fitted.
    margin = COHORTS_MARGIN if name == "cohorts" else FIT_MARGIN
    return bool(gains.sum() > (margin + values) * candidate.fit.stride)


def judge(name: str, without: Sequence[Backtest], candidate: Sequence[Backtest]) -> Verdict:
    """The addition must forecast what it is meant for better, and must not make customers' forecasts worse."""
    if name == "season":
        needed = 1 if without[0].origin.years_seen >= 1 else NEARLY_A_YEAR
        without, candidate = (
            [each for each in side if each.origin.years_seen >= needed] for side in (without, candidate)
        )
        verdict = _by_months(without, candidate)
    elif name == "cohorts":
        verdict = _by_customers(without, candidate)
    else:
        # Lapses that got this far fit far better than chance, and a few returners make their gain very uneven.
        verdict = _by_timing(without, candidate, 0 if name == "lapses" else CLEAR)
    if verdict.accepted and (harm := _harm(without, candidate)) > MOST_HARM:
        return Verdict(False, f"it {describe_change(harm)} the backtests' error by customer")
    return verdict


def bias(backtests: Sequence[Backtest]) -> float:
    """The median log of the actual total over the forecast; zero if chance, in the fit too, could explain it."""
    pairs = [(each.origin.actual, each.forecast.expected) for each in backtests]
    median = np.median([np.log(actual.sum() / expected.sum()) for actual, expected in pairs])
    noise = np.median([np.linalg.norm(actual - expected) / actual.sum() for actual, expected in pairs])
    return float(median) if abs(median) > CLEAR * np.hypot(1.5 * noise, REFIT_NOISE) else 0.0


def standard_errors(backtests: Sequence[Backtest], gains: Sequence[np.ndarray]) -> float:
    """The mean gain over its standard error. The origins share their customers, so each one's gains are added first."""
    return z_score(np.bincount(np.hstack([each.origin.rows for each in backtests]), np.hstack(gains)))


def z_score(gains: np.ndarray) -> float:
    """The mean of the customers' `gains` [B] over its standard error."""
    return float(gains.mean() / max(gains.std(), 1e-12) * len(gains) ** 0.5)


def describe_change(ratio: float) -> str:
    return f"took {1 - ratio:.1%} off" if ratio < 1 else f"added {ratio - 1:.1%} to"


def _by_months(without: Sequence[Backtest], candidate: Sequence[Backtest]) -> Verdict:
    if not without:
        return Verdict(False, "no backtest has enough of a year before it")

    def loss(backtest: Backtest) -> np.ndarray:
        return deviance(backtest.origin.monthly, backtest.forecast.monthly)

    before, after = _total(without, loss), _total(candidate, loss)
    change = f"{describe_change(after / max(before, 1e-9))} the backtests' error by month"
    if after < (1 - SEASONAL_GAIN) * before - SEASONAL_MARGIN:
        return Verdict(True, f"it {change}")
    return Verdict(False, f"it {change}, which chance could explain" if after < before else f"it {change}")


def _by_timing(without: Sequence[Backtest], candidate: Sequence[Backtest], needed: float) -> Verdict:
    densities = figure_of_each([*candidate, *without], lambda each: each.log_predictive)
    gains = [new - old for new, old in zip(densities, densities[len(candidate) :], strict=False)]
    if (gain := standard_errors(without, gains)) > needed:
        return Verdict(True, f"it foretold the timing of purchases better, by {gain:.1f} standard errors")
    return Verdict(False, "it did not clearly foretell the timing of purchases better")


def _by_customers(without: Sequence[Backtest], candidate: Sequence[Backtest]) -> Verdict:
    """A trend that got this far fits better than chance. It is meant for the counts, so any gain in them will do."""

    def loss(backtest: Backtest) -> np.ndarray:
        return deviance(backtest.origin.actual, backtest.forecast.expected)

    ratio = _total(candidate, loss) / _total(without, loss)
    return Verdict(ratio < 1, f"it {describe_change(ratio)} the backtests' error by customer")


def _harm(without: Sequence[Backtest], candidate: Sequence[Backtest]) -> float:
    """The factor on the customers' deviance: as it is, or with each total put right, whichever is kinder."""

    def ratio(rescaled: bool) -> float:
        def loss(backtest: Backtest) -> np.ndarray:
            return deviance(backtest.origin.actual, backtest.forecast.expected, rescaled=rescaled)

        return _total(candidate, loss) / _total(without, loss)

    return min(ratio(rescaled=False), ratio(rescaled=True))


def _total(backtests: Sequence[Backtest], loss: Callable[[Backtest], np.ndarray]) -> float:
    return sum(float(each.sum()) for each in figure_of_each(backtests, loss))
