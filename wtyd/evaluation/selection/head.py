"""Teach a head on the backtests, and keep it where it helps customers whom it did not learn from."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from wtyd.errors import WtydError
from wtyd.evaluation.backtest.backtester import Backtest
from wtyd.evaluation.deviance import deviance
from wtyd.evaluation.selection import rules
from wtyd.evaluation.selection.additions import TOO_SHORT
from wtyd.heads import Examples, Head
from wtyd.predict.record import Choice


@dataclass(frozen=True)
class HeadSelection:
    """The `head`, if one is used. It has learned who buys; `log_level` is the factor that the total is still to get."""

    choice: Choice
    head: Head | None = None
    log_level: float = 0.0


def select_head(untaught: Head | None, backtests: Sequence[Backtest], asked: bool | str) -> HeadSelection:
    """`asked` is the setting `correction`: true, false or auto."""
    if untaught is None or asked is False:
        return HeadSelection(Choice(False, forced=True, reason="as set"))
    if not backtests and asked is True:
        raise WtydError(
            "A head is learned from backtests, and this log is too short for any. "
            "Remove correction=true, or the head that you named."
        )
    if not backtests:
        return HeadSelection(Choice(False, forced=False, reason=TOO_SHORT))
    examples, log_level = [each.examples for each in backtests], rules.lasting_bias(backtests)
    if asked is True:
        return HeadSelection(Choice(True, forced=True, reason="as set"), _taught(untaught, examples), log_level)

    head, reasons = untaught, []
    gains, before = _gains_on_unseen_halves(untaught, backtests)
    if rules.standard_errors(backtests, gains) > rules.CLEAR:
        head = _taught(untaught, examples)
        change = rules.describe_change(1 - sum(map(np.sum, gains)) / before)
        reasons.append(f"it {change} the backtests' error by customer")
    if bias := rules.bias(backtests):
        whose = "their" if reasons else "the backtests'"
        reasons.append(f"{whose} totals ran {abs(np.expm1(-bias)):.0%} {'low' if bias > 0 else 'high'}")
    if not reasons:
        return HeadSelection(Choice(False, forced=False, reason="it did not clearly help the backtests"))
    return HeadSelection(Choice(True, forced=False, reason=" and ".join(reasons)), head, log_level)


def corrected(head: Head | None, examples: Examples) -> np.ndarray:
    """[B] the examples' expected purchases under the head, with their total kept."""
    if head is None:
        return examples.expected.cpu().numpy()
    head = copy.deepcopy(head)
    head.set_level(examples.inputs, examples.expected)
    return (examples.expected * head.factor(examples.inputs)).cpu().numpy()


def _taught(untaught: Head, examples: Sequence[Examples]) -> Head:
    head = copy.deepcopy(untaught)
    head.learn(examples)
    return head.eval()


def _gains_on_unseen_halves(untaught: Head, backtests: Sequence[Backtest]) -> tuple[list[np.ndarray], float]:
    """Each half of the customers is corrected by a head that learned from the other half.

    Gives each backtest's falls in deviance [B], and the total deviance before them.
    """
    gains, before = [np.zeros(len(each.origin.rows)) for each in backtests], 0.0
    for half in (0, 1):
        unseen = [each.origin.rows % 2 == half for each in backtests]
        seen = [
            each.examples[torch.from_numpy(np.flatnonzero(~own))] for each, own in zip(backtests, unseen, strict=True)
        ]
        head = _taught(untaught, seen)
        for backtest, own, gain in zip(backtests, unseen, gains, strict=True):
            old = deviance(backtest.origin.actual, backtest.forecast.expected, rescaled=True)
            new = deviance(backtest.origin.actual, corrected(head, backtest.examples), rescaled=True)
            gain[own] = (old - new)[own]
            before += old[own].sum()
    return gains, before
