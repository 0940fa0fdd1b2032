"""Teach heads, and keep the one that helps most with customers whom it did not learn from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wtyd.evaluation.deviance import deviance
from wtyd.evaluation.selection import rules
from wtyd.heads import Examples, Head
from wtyd.heads.examples import HeadTrainer

HINT = 1.0
"""The standard errors of gain that the simplest head must show, where the plain model holds, for others to be tried."""


@dataclass(frozen=True)
class Trial:
    """A head that has learned, and how it did on customers whom it had not seen."""

    name: str
    head: Head
    gains: np.ndarray  # [customers] the fall in each one's deviance, over all the origins
    deviance_ratio: float  # to the model's own

    @property
    def lead(self) -> float:
        """Over the model without a head, in standard errors."""
        return rules.z_score(self.gains)


@dataclass(frozen=True)
class HeadSelection:
    """The `best` trial is None if no head helped."""

    best: Trial | None
    trials: list[Trial]


def select_head(
    candidates: Mapping[str, Callable[[], Head]], examples: Sequence[Examples], trainer: HeadTrainer, plain: bool
) -> HeadSelection:
    """Try the `candidates`, the simplest first. `plain` says that the model needed no addition.

    Where it needed none, a head's gain must be clear. Where it needed some, it has already proved too simple, so any
    gain will do. Of the heads that pass, the one with the lowest deviance is the best.
    """
    trials = list[Trial]()
    for name, build in candidates.items():
        if trials and plain and trials[0].lead < HINT:
            break
        trainer.processes.progress.describe(f"trying the {name} head")
        trials.append(try_head(name, build(), examples, trainer))
    passed = [trial for trial in trials if trial.lead > (rules.CLEAR if plain else 0)]
    return HeadSelection(min(passed, key=lambda trial: trial.deviance_ratio, default=None), trials)


def try_head(name: str, head: Head, examples: Sequence[Examples], trainer: HeadTrainer) -> Trial:
    """Each origin's total is put right first, since a head only moves purchases between customers."""
    falls, before = [], 0.0
    for each, outputs in zip(examples, head.fit(examples, trainer), strict=True):
        actual, corrected = each.actual.cpu().numpy(), head.with_totals_kept(outputs, each)
        old, new = (deviance(actual, forecast.cpu().numpy(), rescaled=True) for forecast in (each.expected, corrected))
        falls.append(old - new)
        before += old.sum()
    gains = np.bincount(np.hstack([each.customer.cpu().numpy() for each in examples]), np.hstack(falls))
    return Trial(name, head.eval(), gains, float(1 - gains.sum() / before))
