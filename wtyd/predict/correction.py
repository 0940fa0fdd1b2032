"""A learned correction for what the model leaves out, above all that habits drift.

It is a Poisson regression of what customers bought after a backtest's origin on what was known of them there, with
the model's forecast as the offset. Its factor does not depend on the horizon, and it leaves P(alive) as it is.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.parallel import Columns
from wtyd.model.population import Population

FEATURES = ("recent", "latest", "pace", "overdue", "tenure", "frequency")
PRECISION = 20.0  # of each coefficient's normal prior; from 5 to 100 made no difference on the real logs
LIMIT = 1.2  # of the log factor
Correction = dict[str, Any]


@torch.no_grad()
def features(population: Population, histories: Histories, pace: Tensor) -> Tensor:
    """[B, FEATURES] of `observed` histories. `pace` [B] is P(alive) times the purchases a day of someone alive."""
    window, gap = population.structure["window"], population.structure["typical_gap"]
    timeline, age, count = population.timeline(histories), histories.total_time, histories.frequency
    clock, now, days = timeline.clock, timeline.now, timeline.days
    # On the purchase clock, so that a high season is not taken for a change of habit.
    ago = days * (clock.middle(now)[histories.owner] - clock.middle(timeline.bought))
    lived = days * (clock.middle(now) - clock.middle(now - (age / days).round()))
    surprises = [
        (histories.sum((-ago / memory).exp()) + 1) / (1 - pace * memory * (-lived / memory).expm1())
        for memory in (window / 4, window / 12)
    ]
    overdue = 1 + histories.silence * (count + 1) / (histories.recency + gap)
    tenure = (age.clamp(max=window) + gap) / (window + gap)
    return torch.stack([*surprises, pace * gap + 0.03, overdue, tenure, count + 1.0], 1).log()


def regress(designs: Sequence[np.ndarray], forecasts: Sequence[np.ndarray], counts: Sequence[np.ndarray]) -> np.ndarray:
    """The coefficients, from one of each for every origin. Each origin has a level of its own, for its shocks."""
    levels = np.eye(len(designs)).repeat([len(each) for each in designs], axis=0)
    design, offset, count = np.hstack([np.vstack(designs), levels]), np.hstack(forecasts), np.hstack(counts)
    weight = 1 / (1 + offset / 5)  # as for a negative binomial, so that a few heavy buyers do not decide
    precision = np.append(np.full(len(FEATURES), PRECISION), np.full(len(designs), 1e-3))
    values = np.zeros(len(precision))
    for _ in range(12):
        mean = offset * np.exp(design @ values)
        slope = design.T @ (weight * (count - mean)) - precision * values
        step = np.linalg.solve(design.T * (weight * mean) @ design + np.diag(precision), slope)
        values += step / max(1, abs(design @ step).max())
        if abs(step).max() < 1e-3:
            break
    return values[: len(FEATURES)]


def centred(coefficients: np.ndarray, design: np.ndarray, forecast: np.ndarray, log_level: float = 0.0) -> Correction:
    """The correction that multiplies these customers' total `forecast` by exp(`log_level`)."""
    correction = {
        "coefficients": coefficients.tolist(),
        "centre": float(forecast @ design @ coefficients / forecast.sum()),
    }
    total = forecast @ factor(correction | {"log_level": 0.0}, torch.from_numpy(design)).numpy()
    return correction | {"log_level": float(log_level - np.log(total / forecast.sum()))}


def factor(correction: Correction, design: Tensor) -> Tensor:
    own = design @ design.new_tensor(correction["coefficients"]) - correction["centre"]
    return (own.clamp(-LIMIT, LIMIT) + correction["log_level"]).exp()


def corrected(population: Population, histories: Histories, columns: Columns, periods: int, tail: float) -> Columns:
    """The columns of a forecast over so many `periods`, whose intervals leave out `tail` at each end."""
    p_alive, before = columns["p_alive"], columns["expected_purchases"]
    scale = factor(
        population.structure["correction"], features(population, histories, p_alive * columns["rate_if_alive"])
    )
    p_active = -p_alive * (scale * (-(columns["p_active"] / p_alive.clamp(min=1e-300)).clamp(max=1)).log1p()).expm1()
    expected = (scale * before).minimum(periods * p_active).maximum(p_active)
    scale = expected / before.clamp(min=1e-300)
    each = scale * columns["p_active"] / p_active.clamp(min=1e-300)  # of the count, given that there is a purchase
    high = (columns["purchases_high"] * each).round().clamp(1, max(periods, 1)) * (p_active > tail)
    low = (columns["purchases_low"] * each).round().clamp(min=1).minimum(high) * (p_active > 1 - tail)
    square = (columns["variance"] + before.square()) * scale * each
    changed = {"p_active": p_active, "expected_purchases": expected, "purchases_low": low, "purchases_high": high}
    changed |= {"variance": (square - expected.square()).clamp(min=0)}
    changed |= {name: columns[name] * scale for name in ("discounted_purchases", "rate_if_alive")}
    return columns | changed | ({"by_period": columns["by_period"] * scale[:, None]} if "by_period" in columns else {})
