"""How far to move the forecast's total, on a log whose backtests have shown that the model does not hold."""

from collections.abc import Sequence

import numpy as np

from wtyd.evaluation.backtest.backtester import Backtest
from wtyd.evaluation.selection import rules

USUAL_DECLINE = 0.08
"""In logs, by how much a real base falls short of a model that takes its past for its future.

Customers' reasons to buy wear off more often than they grow, and a fit gives a boom the weight of all its purchases.
This is about the median over 26 holdouts of 12 real logs, after any trend over cohorts.
"""
LARGEST_LASTING_BIAS = 0.35
"""In logs. A bias that is further than this from the usual decline is more likely a passing shock."""


def log_level(backtests: Sequence[Backtest]) -> float:
    """The log factor on the total: the usual decline, moved part of the way toward the backtests' own bias.

    A base is not expected to decline by more than its backtests have strayed, so a steady one keeps its total.
    Nor is one that beat every backtest's forecast, unless it did so by so much that it looks like a passing boom.
    """
    errors = np.log([each.origin.actual.sum() / each.forecast.expected.sum() for each in backtests])
    if errors.min() > rules.REFIT_NOISE and np.median(errors) < LARGEST_LASTING_BIAS:
        return rules.BIAS_KEPT * float(np.median(errors))
    usual = -min(USUAL_DECLINE, float(np.sqrt(np.mean(errors**2))))
    if not (bias := rules.bias(backtests)):
        return usual
    surprise = bias - usual
    return usual + rules.BIAS_KEPT * surprise / (1 + (surprise / LARGEST_LASTING_BIAS) ** 2)
