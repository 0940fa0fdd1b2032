"""Keeps a forecast's columns consistent with each other when a head scales its expected purchases."""

import torch
from torch import Tensor

from wtyd.inference.parallel import Columns


def scaled(scores: Columns, factor: Tensor, interval: float, hazard_factor: Tensor | None = None) -> Columns:
    """The `scores` of customers who buy `factor` [B] times as much, as far as one purchase a period allows.

    The hazard of their first purchase is multiplied by `hazard_factor` [B], or without one by `factor` too.
    """
    p_alive, before, periods = scores["p_alive"], scores["expected_purchases"], scores["periods"]
    log_quiet = (-(scores["p_active"] / p_alive.clamp(min=1e-300)).clamp(max=1)).log1p()  # for someone alive
    p_active = -p_alive * ((factor if hazard_factor is None else hazard_factor) * log_quiet).expm1()
    if hazard_factor is not None:
        # The chance gives way to the count, whose factor is then the same for every horizon.
        p_active = p_active.maximum(factor * before / periods.clamp(min=1)).minimum(factor * before).minimum(p_alive)
    expected = (factor * before).minimum(periods * p_active).maximum(p_active)
    factor = torch.where(periods > 0, expected / before.clamp(min=1e-300), factor)

    # The count, given that there is a purchase at all, is stretched by what is left of the factor.
    stretch, tail = factor * scores["p_active"] / p_active.clamp(min=1e-300), (1 - interval) / 2
    high = (scores["purchases_high"] * stretch).round().minimum(periods).clamp(min=1) * (p_active > tail)
    low = (scores["purchases_low"] * stretch).round().clamp(min=1).minimum(high) * (p_active > 1 - tail)
    square = (scores["variance"] + before.square()) * factor * stretch
    changed = {
        "p_active": p_active,
        "expected_purchases": expected,
        "purchases_low": low,
        "purchases_high": high,
        "variance": (square - expected.square()).clamp(min=0),
        "discounted_purchases": scores["discounted_purchases"] * factor,
        "rate_if_alive": scores["rate_if_alive"] * factor,
    }
    if "by_period" in scores:
        changed["by_period"] = scores["by_period"] * factor[:, None]
    return scores | changed
