"""The linear head, also called the correction. It allows for habits that drift."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtyd.heads.base import Head
from wtyd.heads.examples import Examples, HeadInputs
from wtyd.numerics import fast_math

FEATURES = ("recent", "latest", "pace", "overdue", "tenure", "frequency")
PRIOR_PRECISION = 20.0  # of each coefficient; from 5 to 100 made no difference on the real logs
DISPERSION = 5.0  # as for a negative binomial's r, so that a few heavy buyers do not decide


class LinearHead(Head):
    """A Poisson regression of what customers bought after a backtest's origin on six features of their history.

    The model's forecast is the offset. It takes no parameters.

    Example:
        >>> wtyd.fit(orders, "head=linear")
    """

    coefficients: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("coefficients", torch.zeros(len(FEATURES), dtype=torch.float64))

    def learn(self, examples: Sequence[Examples]) -> None:
        designs = [features(each.inputs).cpu().numpy() for each in examples]
        expected = torch.cat([each.expected for each in examples]).cpu().numpy()
        actual = torch.cat([each.actual for each in examples]).cpu().numpy()
        self.coefficients.copy_(torch.from_numpy(regress(designs, expected, actual)))

    def forward(self, inputs: HeadInputs) -> Tensor:
        return features(inputs) @ self.coefficients

    def describe(self) -> dict[str, Any]:
        return dict(zip(FEATURES, self.coefficients.tolist(), strict=True))


@torch.no_grad()
def features(inputs: HeadInputs) -> Tensor:
    """[B, FEATURES], all logs. The first two are recent purchases over expected ones, with two lengths of memory."""
    population, histories, pace = inputs.population, inputs.histories, inputs.p_alive * inputs.rate_if_alive
    span, gap = population.structure.span, population.structure.typical_gap
    timeline, age, count = population.timeline(histories), histories.total_time, histories.frequency
    clock, now, days = timeline.clock, timeline.now, timeline.days
    # On the purchase clock, so that a high season is not taken for a change of habit.
    ago = days * (histories.by_gap(clock.middle(now)) - clock.middle(timeline.bought))
    lived = days * (clock.middle(now) - clock.middle(now - (age / days).round()))
    surprises = [
        (histories.sum(fast_math.exp(ago, -1 / memory)) + 1) / (1 - pace * memory * (-lived / memory).expm1())
        for memory in (span / 4, span / 12)
    ]
    overdue = 1 + histories.silence * (count + 1) / (histories.recency + gap)
    tenure = (age.clamp(max=span) + gap) / (span + gap)
    return torch.stack([*surprises, pace * gap + 0.03, overdue, tenure, count + 1.0], 1).log()


def regress(designs: Sequence[np.ndarray], offset: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The coefficients, by Newton steps. Each origin has a design of its own, and a free level for its shocks."""
    levels = np.eye(len(designs)).repeat([len(each) for each in designs], axis=0)
    design, weight = np.hstack([np.vstack(designs), levels]), 1 / (1 + offset / DISPERSION)
    precision = np.append(np.full(len(FEATURES), PRIOR_PRECISION), np.full(len(designs), 1e-3))
    values = np.zeros(len(precision))
    for _ in range(12):
        mean = offset * np.exp(design @ values)
        slope = design.T @ (weight * (count - mean)) - precision * values
        step = np.linalg.solve(design.T * (weight * mean) @ design + np.diag(precision), slope)
        values += step / max(1, abs(design @ step).max())
        if abs(step).max() < 1e-3:
            break
    return values[: len(FEATURES)]
