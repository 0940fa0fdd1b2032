"""How far to move the forecast's total, on a log whose backtests have shown that the model does not hold."""

from collections.abc import Sequence

import numpy as np

from wtyd.evaluation.backtest.backtester import Backtest

USUAL_DECLINE = 0.08
"""In logs, by how much a real base falls short of a model that takes its past for its future.

Customers' reasons to buy wear off more often than they grow, and a fit gives a boom the weight of all its purchases.
This is about the median over 26 holdouts of 12 real logs, after any trend over cohorts.
"""
USUAL_BIAS = 0.1
"""In logs, how far a base's own lasting bias usually lies from that decline."""
USUAL_SHOCK = 0.1
"""In logs, how far a shop's pace usually moves from one month to the next. It counts as one month beside the log's."""
BEYOND_SHOCKS = 2.0
"""The standard deviations of the shocks from which a bias is believed, however unusual its size."""


def log_level(backtests: Sequence[Backtest], shift: float = 0.0) -> float:
    """The log factor on the total: the usual decline, moved toward the backtests' own bias as far as that should last.

    A base is not expected to decline by more than its backtests have strayed, so a steady one keeps its total.

    `shift` is how much more the head expects of today's customers than of those at the backtests' origins, in logs.
    It counts only where an unusually large and steady bias shows that customers' changes do move the total.
    """
    errors = np.log([each.origin.actual.sum() / each.forecast.expected.sum() for each in backtests])
    usual = -min(USUAL_DECLINE, float(np.sqrt(np.mean(errors**2))))
    surprise = float(np.median(errors)) - usual
    # The posterior mean of a normal bias that is seen through normal shocks.
    passing = _shock_variance(backtests[-1]) + errors.var() * len(errors) / max(len(errors) - 1, 1)
    lasting = max(USUAL_BIAS**2, surprise**2 - BEYOND_SHOCKS**2 * passing)
    shift *= 1 - USUAL_BIAS**2 / lasting
    return float(usual + (surprise + shift) * lasting / (lasting + passing))


def _shock_variance(backtest: Backtest) -> float:
    """What shocks add to the variance of its log error.

    The months' errors are taken for a random walk with a drift, seen through the Poisson noise of their counts.
    """
    actual, months = backtest.origin.monthly + 0.5, len(backtest.origin.monthly)
    steps = np.diff(np.log(actual / (backtest.forecast.monthly + 0.5)), prepend=0)
    by_counting = 2 * (months - 1) * np.mean(1 / actual)
    step_variance = (USUAL_SHOCK**2 + max(np.square(steps - steps.mean()).sum() - by_counting, 0)) / months
    return float(step_variance * months / 3 + 1 / actual.sum())  # the first term is that of a random walk's mean
