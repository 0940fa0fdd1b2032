"""Which customers a head has seen the like of."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.heads.examples import HeadInputs
from wtyd.model.population import Population

RAREST = 0.002  # the share of the examples, at each end, that is too small to have taught the head anything
# How far beyond those seen a customer's age and count may lie, as factors. Trust fades from the first to the second.
# Everyone is older at the cutoff than at any origin, so there is more room above than below.
BELOW, ABOVE = (1.0, 1.5), (2.0, 4.0)


class Support(nn.Module):
    """The range of the ages and the counts of purchases among a head's examples. Until it is set, it has no end."""

    low: Tensor
    high: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("low", torch.full((2,), -math.inf, dtype=torch.float64))
        self.register_buffer("high", torch.full((2,), math.inf, dtype=torch.float64))

    def cover(self, seen: Sequence[HeadInputs]) -> None:
        places = torch.cat([_places(each.population, each.histories) for each in seen]).cpu()
        self.low.copy_(places.quantile(RAREST, 0, interpolation="lower"))
        self.high.copy_(places.quantile(1 - RAREST, 0, interpolation="higher"))

    def forward(self, population: Population, histories: Histories) -> Tensor:
        """[B] the weight that the head gets: one for customers like those that it saw, and zero far from them."""
        places = _places(population, histories)
        return torch.minimum(_fading(self.low - places, BELOW), _fading(places - self.high, ABOVE)).amin(1)


def _places(population: Population, histories: Histories) -> Tensor:
    """[B, 2] the logs of the periods under observation and of the purchases, the first of each counted."""
    days = population.structure.periods.days
    return torch.stack([histories.total_time / days, histories.frequency.double()], 1).log1p()


def _fading(beyond: Tensor, factors: tuple[float, float]) -> Tensor:
    start, end = map(math.log, factors)
    return ((end - beyond) / (end - start)).clamp(0, 1)
