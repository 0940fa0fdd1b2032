"""The Weibull as a variational factor: reparameterized draws, entropy, and its distance from a Gamma (Eq. 36)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class WeibullFactor:
    shape: Tensor
    log_rate: Tensor

    def log_draw(self, exponential: Tensor) -> Tensor:
        """Eq. 31."""
        return exponential.log() / self.shape - self.log_rate

    def log_density(self, log_x: Tensor) -> Tensor:
        """Of x itself, not of its log."""
        exponent = self.shape * (log_x + self.log_rate)
        return self.shape.log() + exponent - log_x - self.cumulative_hazard(log_x)

    def cumulative_hazard(self, log_x: Tensor) -> Tensor:
        """-log P(X > x)."""
        return (self.shape * (log_x + self.log_rate)).clamp(max=60).exp()

    def mean(self) -> Tensor:
        return (torch.lgamma(1 + 1 / self.shape) - self.log_rate).exp()

    def entropy(self) -> Tensor:
        return np.euler_gamma * (1 - 1 / self.shape) - self.shape.log() - self.log_rate + 1

    def kl_to_gamma(self, shape: Tensor, rate: Tensor) -> Tensor:
        mean_log = -np.euler_gamma / self.shape - self.log_rate
        cross = shape * rate.log() - torch.lgamma(shape) + (shape - 1) * mean_log - rate * self.mean()
        return -self.entropy() - cross
