"""Teach heads, and keep the one that helps most with customers whom it did not learn from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wtyd.evaluation.deviance import deviance
from wtyd.evaluation.selection import rules
from wtyd.heads import Examples, Head
from wtyd.heads.examples import HeadTrainer

RICHER = 1.0
"""The standard errors by which a later candidate must beat an earlier, simpler one."""


@dataclass(frozen=True)
class Trial:
    """A head that has learned, and how it did on customers whom it had not seen."""

    name: str
    head: Head
    gains: np.ndarray  # [customers] the fall in each one's deviance, over all the origins
    deviance_ratio: float  # to the model's own

    def lead_over(self, other: "Trial | None") -> float:
        """In standard errors. None stands for the model without a head."""
        return rules.z_score(self.gains if other is None else self.gains - other.gains)


@dataclass(frozen=True)
class HeadSelection:
    """The `best` trial is None if no head clearly helped."""

    best: Trial | None
    trials: list[Trial]


def select_head(
    candidates: Mapping[str, Callable[[], Head]], examples: Sequence[Examples], trainer: HeadTrainer, plain: bool
) -> HeadSelection:
    """Try the `candidates`, the simplest first. `plain` says that the model needed no addition.

    Where it needed none, and the simplest head does no good at all, the others are spared their training.
    Where it needed some, it has already proved too simple, so a head's gain need only be likely, and not clear.
    """
    best, trials = None, list[Trial]()
    for name, build in candidates.items():
        if trials and plain and trials[0].lead_over(None) < RICHER:
            break
        trainer.processes.progress.describe(f"trying the {name} head")
        trials.append(trial := try_head(name, build(), examples, trainer))
        if trial.lead_over(None) > rules.CLEAR and (best is None or trial.lead_over(best) > RICHER):
            best = trial
    if best is None and not plain:
        likely = [each for each in trials if each.lead_over(None) > RICHER]
        best = min(likely, key=lambda each: each.deviance_ratio, default=None)
    return HeadSelection(best, trials)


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
