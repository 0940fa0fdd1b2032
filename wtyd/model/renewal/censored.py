"""The censored ITT: the gap that is still running when the log ends."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from wtyd.model.renewal.base import LOG_HAZARD_CAP, Renewal
from wtyd.numerics import fast_math


@dataclass(frozen=True)
class CensoredITT:
    """Gaps of concentration `k` and rate `exp(log_rate)` that have lasted `age` days. Shapes end in B."""

    renewal: Renewal
    k: Tensor
    log_rate: Tensor
    age: Tensor
    nodes: int = 6
    dtype: torch.dtype = torch.float32
    """Of the integral over the gap's length, the innermost loop of the whole package."""

    @cached_property
    def cumulative_hazard(self) -> Tensor:
        """-log of the chance that a gap lasts this long."""
        return self._hazard_at(self.age)

    hazard = property(lambda self: self.cumulative_hazard)  # as lifetimes written for release 0.1 know it

    def had_it_ended(self) -> tuple[Tensor, Tensor, Tensor]:
        """The chance of a gap shorter than `age`, such gaps [V, ...] in days, and their weights [V, ...]."""
        chance = -torch.expm1(-self.cumulative_hazard)
        share, weight = probability_rule(self.nodes, chance, self.dtype)
        length = self._length(torch.log1p(chance.to(self.dtype) * -share).neg())
        if self.renewal.weights is not None and chance.requires_grad:
            # Tabulated quantiles do not follow the law's weights, so hold them still and let the density move.
            length = length.detach()
            log_density = self.renewal.log_density(length.log() + self.log_rate, self.k).nan_to_num(0, 0, 0)
            moved = log_density - chance.clamp(min=1e-30).log()
            weight = weight * (moved - moved.detach()).exp()
        return chance, length, weight

    def ending_within(self, horizon: float) -> tuple[Tensor, Tensor, Tensor]:
        """The chance that the gap ends in the next `horizon` days, such waits [V, ...], and their weights."""
        chance = self.chance_within(horizon)
        share, weight = probability_rule(self.nodes, chance, self.dtype)
        return chance, self.wait(chance.to(self.dtype) * share).clamp(max=horizon), weight

    def chance_within(self, horizon: float) -> Tensor:
        return -torch.expm1((self.cumulative_hazard - self._hazard_at(self.age + horizon)).clamp(max=0))

    def wait(self, probability: Tensor) -> Tensor:
        """The quantile of the time that the gap has left to run."""
        length = self._length(self.cumulative_hazard.to(self.dtype) - torch.log1p(-probability))
        return (length - self.age.to(self.dtype)).clamp(min=0)

    def _hazard_at(self, days: Tensor) -> Tensor:
        return fast_math.exp(self.renewal.log_cumulative_hazard(self.log_rate + days.log(), self.k))

    def _length(self, hazard: Tensor) -> Tensor:
        log_x = self.renewal.log_quantile(torch.log(hazard.clamp(min=1e-30)), self.k.to(self.dtype))
        return fast_math.exp((log_x - self.log_rate.to(self.dtype)).clamp(-LOG_HAZARD_CAP, LOG_HAZARD_CAP))


def probability_rule(nodes: int, like: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    share, weight = _gauss_legendre(nodes).to(like.device, dtype).view(2, nodes, *[1] * like.dim())
    return share, weight


@cache
def _gauss_legendre(nodes: int) -> Tensor:
    """Gauss-Legendre nodes and weights on (0, 1), crowded towards both ends, where quantiles are steep."""
    x, weight = np.polynomial.legendre.leggauss(nodes)
    y = (x + 1) / 2
    weight = weight * y * (1 - y**2)
    return torch.from_numpy(np.stack([np.minimum(1 - (1 - y**2) ** 2, 1 - 1e-6), weight / weight.sum()]))
