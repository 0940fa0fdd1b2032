"""A trend over cohorts: customers who came later in the log may buy at another rate than those who came earlier."""

from collections.abc import Sequence

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.model.additions import Addition
from wtyd.model.parameters import Parameter
from wtyd.model.structure import Structure

OPENING = 0.05
"""Added to a cohort's place in the log before its log is taken. The first weeks differ most: they hold a young shop's
early adopters, or the long-standing customers of one that the log joins in mid-business."""
MIDDLE = 0.5  # the place whose customers have the population's own parameters


class CohortTrend(Addition):
    """One value: the power of a cohort's place in the log by which its purchase rate is multiplied.

    The place runs from zero, for the log's first day, to one for the cutoff. It stays there for all who come later.
    """

    direction: Tensor  # [P] how the log coordinates move when the purchase rate rises

    def __init__(self, structure: Structure, declared: Sequence[Parameter], blocks: Sequence[str]) -> None:
        super().__init__([(0, -1, 1)])
        self.today, self.span = structure.today, structure.span
        moves = [
            (-1.0 if parameter.inverted else 1.0) if block == "rate" and parameter.meaning else 0.0
            for parameter, block in zip(declared, blocks, strict=True)
        ]
        self.register_buffer("direction", torch.tensor(moves, dtype=torch.float64), persistent=False)

    def forward(self, histories: Histories) -> Tensor:
        """[B, P] the shift of each customer's log coordinates."""
        born = histories.now.nan_to_num(self.today) - histories.total_time
        return self.log_factor(1 + (born - self.today) / self.span)[:, None] * self.direction

    def log_factor(self, place: Tensor) -> Tensor:
        """Of the purchase rate, for cohorts at these places."""
        return self.values[0] * ((OPENING + place.clamp(0, 1)) / (OPENING + MIDDLE)).log()

    @torch.no_grad()
    def factors(self) -> tuple[float, float]:
        """On the purchase rate of the first cohort and of the latest."""
        first, latest = self.log_factor(self.values.new_tensor([0.0, 1.0])).exp().tolist()
        return first, latest
