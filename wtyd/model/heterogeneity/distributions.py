"""Distributions of a positive latent, such as the purchase rate, over the customers of a population."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import gammaincinv
from torch import Tensor

from wtyd.numerics import fast_math

_ONE_DEVIATION = 0.841344746  # the share of a normal distribution that lies below its mean plus one deviation


class Distribution:
    """Base class for how a positive trait is spread over the customers. A `Heterogeneity` returns these.

    A subclass gives `log_density`, `mean` and `quantile`. Its parameters are [B], and arguments broadcast.

    Example:
        >>> class ExponentialRates(Distribution):
        ...     def __init__(self, scale):
        ...         self.scale = scale
        ...     def log_density(self, log_x):
        ...         return log_x - self.scale.log() - log_x.exp() / self.scale
        ...     def mean(self):
        ...         return self.scale
        ...     def quantile(self, probability):
        ...         return -self.scale * (-probability).log1p()
    """

    def log_density(self, log_x: Tensor) -> Tensor:
        """The log density of log X at `log_x`."""
        raise NotImplementedError

    def mean(self) -> Tensor:
        raise NotImplementedError

    def quantile(self, probability: Tensor) -> Tensor:
        raise NotImplementedError

    def sample(self, rng: np.random.Generator) -> Tensor:
        """[B] one draw for each customer."""
        return self.quantile(torch.from_numpy(rng.random(len(self.mean()))))

    def nearest_gamma(self) -> "GammaDistribution":
        """The Gamma whose log has about this centre and spread. Quadrature nodes are placed by its conjugate update."""
        mean = self.mean()
        low, high = (self.quantile(mean.new_tensor(share)).log() for share in (1 - _ONE_DEVIATION, _ONE_DEVIATION))
        shape = (2 / (high - low)).square() + 0.25
        return GammaDistribution(shape, (shape.digamma() - (low + high) / 2).exp())


@dataclass(frozen=True)
class GammaDistribution(Distribution):
    shape: Tensor
    rate: Tensor

    def log_density(self, log_x: Tensor) -> Tensor:
        return self.shape * log_x - self.rate * fast_math.exp(log_x.clamp(max=200)) + self.log_normalizer()

    def log_normalizer(self) -> Tensor:
        return self.shape * self.rate.log() - torch.lgamma(self.shape)

    def mean(self) -> Tensor:
        return self.shape / self.rate

    def quantile(self, probability: Tensor) -> Tensor:
        standard = gammaincinv(self.shape.detach().cpu().numpy(), probability.cpu().numpy())
        return torch.as_tensor(standard).to(self.rate).clamp(min=1e-300) / self.rate

    def sample(self, rng: np.random.Generator) -> Tensor:
        return torch.from_numpy(rng.standard_gamma(self.shape.numpy())).clamp(min=1e-30) / self.rate

    def nearest_gamma(self) -> "GammaDistribution":
        return self


@dataclass(frozen=True)
class LogNormalDistribution(Distribution):
    median: Tensor
    log_sd: Tensor  # the standard deviation of log X

    def log_density(self, log_x: Tensor) -> Tensor:
        standard = (log_x - self.median.log()) / self.log_sd
        return -standard.square() / 2 - self.log_sd.log() - math.log(2 * math.pi) / 2

    def mean(self) -> Tensor:
        return self.median * (self.log_sd.square() / 2).exp()

    def quantile(self, probability: Tensor) -> Tensor:
        return self.median * (self.log_sd * torch.special.ndtri(probability)).exp()
