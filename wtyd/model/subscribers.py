"""Customers who are billed by the calendar. They keep its time, whatever the season or the promotion."""

from collections.abc import Sequence

import torch
from torch import Tensor

from wtyd.data.histories import Histories

# The fewest and most days in a billing cycle: 1, 2, 3, 4, 6 and 8 weeks; 1, 2, 3, 6 and 12 months.
CYCLES = (*((days, days) for days in (7, 14, 21, 28, 42, 56)), (28, 31), (59, 62), (89, 92), (181, 184), (365, 366))
ON_CYCLE = 2 / 3  # of a subscriber's gaps, which allows for a failed payment or an extra order
COMMON = 0.03  # of all gaps; chance gives under 0.002


def billing_cycles(histories: Histories) -> tuple[tuple[int, int], ...]:
    """The cycles that are common among customers with three gaps or more, which chance seldom puts on one."""
    gaps = histories.frequency * (histories.frequency > 2)
    return tuple(
        cycle for cycle in CYCLES if gaps[subscribers(histories, [cycle])].sum() > COMMON * len(histories.gaps)
    )


def subscribers(histories: Histories, cycles: Sequence[Sequence[int]]) -> Tensor:
    """[B] whether most of a customer's gaps last one of these `cycles`."""
    days, most = histories.gaps.round(), torch.zeros_like(histories.frequency)
    for shortest, longest in cycles:
        most = most.maximum(histories.sum(((days >= shortest) & (days <= longest)).long()))
    return (most > 0) & (most > ON_CYCLE * histories.frequency - 0.1)
