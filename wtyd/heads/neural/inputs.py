"""What the neural head's networks read of some customers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.heads import linear
from wtyd.heads.examples import HeadInputs

CONTEXT = len(linear.FEATURES) + 4  # columns, before the covariates


@dataclass(frozen=True)
class Reading:
    """B customers: their `histories` on the purchase clock, and the `context` [B, CONTEXT + C] that goes with them.

    The context holds the linear head's features, what the model made of each customer, their usual amount and their
    covariates. It is NaN where an amount is unknown.
    """

    histories: Histories
    context: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, inputs: HeadInputs) -> "Reading":
        histories, gap = inputs.histories, inputs.population.structure.typical_gap
        own = [
            inputs.p_alive.clamp(1e-4, 1 - 1e-3).logit(),
            (inputs.rate_if_alive * gap).clamp(min=1e-3).log(),
            (histories.silence * inputs.rate_if_alive + 0.1).log(),
            histories.log_amounts[0],
        ]
        return cls(
            _on_the_clock(inputs), torch.cat([linear.features(inputs), torch.stack(own, 1), histories.covariates], 1)
        )

    def __getitem__(self, rows: Tensor) -> "Reading":
        return Reading(self.histories[rows], self.context[rows])


def _on_the_clock(inputs: HeadInputs) -> Histories:
    """So that a high season or a promotion is not taken for a change of habit."""
    histories = inputs.histories
    if inputs.population.clock.steady:
        return histories
    timeline = inputs.population.timeline(histories)
    clock, days = timeline.clock, timeline.days
    gaps = days * (clock.middle(timeline.bought) - clock.middle(timeline.bought - (histories.gaps / days).round()))
    recency, silence = histories.sum(gaps), days * (clock.middle(timeline.now) - clock.middle(timeline.last))
    return replace(histories, gaps=gaps, recency=recency, total_time=recency + silence)
