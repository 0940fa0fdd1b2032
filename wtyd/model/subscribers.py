"""How older model files mark subscribers, who then ignore the season and the promotions. New fits have `schedules`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from wtyd.data.histories import Histories

ON_CYCLE = 2 / 3  # of a subscriber's gaps, which allows for a failed payment or an extra order


def subscribers(histories: Histories, cycles: Sequence[Sequence[int]]) -> Tensor:
    """[B] whether most of a customer's gaps last one of these `cycles`."""
    days, most = histories.gaps.round(), torch.zeros_like(histories.frequency)
    for shortest, longest in cycles:
        most = most.maximum(histories.sum(((days >= shortest) & (days <= longest)).long()))
    return (most > 0) & (most > ON_CYCLE * histories.frequency - 0.1)
