"""Known cancellations. A business records only some of its customers' leaving, so silence can still mean it."""

import torch
from torch import Tensor

from wtyd.model.additions import Addition


class KnownEnds(Addition):
    """The log odds that a habitual buyer's leaving is recorded."""

    def __init__(self) -> None:
        super().__init__([(0, -9, 7)], torch.full((1, 1), 0.1, dtype=torch.float64))


def recording(log_odds: Tensor | None, ended: Tensor) -> tuple[Tensor, Tensor]:
    """The log chance that leaving is recorded, and [B] the chance that each customer's leaving would have been.

    The second is zero where the log has no ends at all. Without `log_odds`, a missing end says nothing.
    """
    if log_odds is None:
        return ended.new_zeros(()), torch.zeros_like(ended)
    return torch.nn.functional.logsigmoid(log_odds), log_odds.sigmoid() * ~ended.isnan()
