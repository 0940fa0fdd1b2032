"""Components that a gap may come from instead of the customer's habit. Each is log-normal."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from wtyd.durations import YEAR
from wtyd.model.additions import Addition


class Component(Addition):
    def forward(self, log_gap: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a habit's log mean gap in days: the log odds against the habit, log median days, and log spread."""
        raise NotImplementedError

    @torch.no_grad()
    def describe(self, gap: float) -> dict[str, float]:
        """For a customer whose habit is `gap` days, were this the only component."""
        log_odds, log_median, spread = self(self.values.new_tensor(math.log(gap)))
        return {"chance": log_odds.sigmoid().item(), "median_days": log_median.exp().item(), "log_sd": spread.item()}


class Lapse(Component):
    """A pause, whose length follows a power of the customer's own mean gap. `typical_gap` is in days."""

    # The floor on the spread keeps it from becoming a spike on one common gap. The slope's bounds run from a pause
    # that is the same for everyone to one that grows faster than the habit.
    DECLARED = ((-1.5, -7, 2), (1.0, -3, 5), (0.7, 0, 1.5), (0.0, math.log(0.4), math.log(3)))

    def __init__(self, typical_gap: float, declared: Sequence[tuple[float, float, float]] = DECLARED) -> None:
        super().__init__(declared)
        self.log_typical = math.log(typical_gap)

    def forward(self, log_gap: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_odds, level, slope, log_spread = self.values.to(log_gap.dtype)
        return log_odds, self.log_typical + level + slope * (log_gap - self.log_typical), log_spread.exp()


class Dormancy(Lapse):
    """A rare, long absence beside the ordinary lapses. It starts at over half a year, whatever the habit."""

    def __init__(self, typical_gap: float) -> None:
        declared = [
            (-4, -9, 0),
            (max(math.log(200 / typical_gap), 1), -1, 8),
            (0.3, 0, 1),
            (0, math.log(0.7), math.log(2)),
        ]
        super().__init__(typical_gap, declared)


class Anniversary(Component):
    """A return about a year later, which may be likelier for those who seldom buy."""

    def __init__(self, typical_gap: float) -> None:
        super().__init__([(-2.5, -9, 2), (0.5, 0, 3), (math.log(0.07), math.log(0.025), math.log(0.2))])

    def forward(self, log_gap: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level, slope, log_spread = self.values.to(log_gap.dtype)
        log_odds = level - slope * torch.nn.functional.softplus(math.log(YEAR) - log_gap)
        return log_odds, torch.full_like(level, math.log(YEAR)), log_spread.exp()


COMPONENTS = {"lapses": Lapse, "anniversary": Anniversary, "dormancy": Dormancy}
