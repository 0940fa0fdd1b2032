"""The renewal laws that ship with WTYD, each with mean one and concentration k."""

import math

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.errors import WtydError
from wtyd.model.renewal.base import LOG_HAZARD_CAP, Renewal
from wtyd.numerics import fast_math
from wtyd.numerics.incomplete_gamma import log_upper_gamma


class Weibull(Renewal):
    """Shape k and rate Gamma(1 + 1/k): the paper's law (Eq. 11).

    Args:
        regularity: `"customer"` gives each customer a k of their own. `"shared"` fits one k for all, `"integer"` fits
            one whole k for all, and a number fixes it.

    Example:
        >>> model = wtyd.fit(orders, renewal=Weibull("shared"))
    """

    def log_cumulative_hazard(self, log_x: Tensor, k: Tensor) -> Tensor:
        return (k * (log_x + torch.lgamma(1 + 1 / k))).clamp(max=LOG_HAZARD_CAP)

    def log_density(self, log_x: Tensor, k: Tensor) -> Tensor:
        log_hazard = self.log_cumulative_hazard(log_x, k)
        return k.log() + log_hazard - log_x - log_hazard.exp()

    def log_survival(self, log_x: Tensor, k: Tensor) -> Tensor:
        return -fast_math.exp(self.log_cumulative_hazard(log_x, k))

    def log_quantile(self, log_hazard: Tensor, k: Tensor) -> Tensor:
        return torch.addcmul(-torch.lgamma(1 + 1 / k), log_hazard, 1 / k)

    def log_likelihood(self, histories: Histories, k: Tensor, log_rate: Tensor) -> Tensor:
        # Eq. 16. The gaps enter through one power sum for each k, taken about the longest gap so that it is finite.
        count, owner, log_gaps = histories.frequency, histories.owner, histories.log_gaps
        longest = torch.zeros_like(histories.recency)
        longest = longest.scatter_reduce(0, owner, log_gaps, "amax", include_self=False)
        power_sum = histories.sum((k[..., owner] * (log_gaps - longest[owner])).exp())
        log_hazard = self.log_cumulative_hazard(log_rate + longest, k)
        constant = count * (k.log() + (k - 1) * histories.mean_log_gap - k * longest)
        return constant + count * log_hazard - power_sum * fast_math.exp(log_hazard)

    def squared_variation(self, k: Tensor) -> Tensor:
        return (torch.lgamma(1 + 2 / k) - 2 * torch.lgamma(1 + 1 / k)).expm1()

    def information(self, k: Tensor) -> Tensor:
        return k.square()


class Exponential(Weibull):
    """Poisson purchases (Eq. 4): the Weibull with k = 1 for everyone.

    Args:
        regularity: Only 1 is allowed.

    Example:
        >>> model = wtyd.fit(orders, renewal=Exponential())
    """

    memoryless = True

    def __init__(self, regularity: str | float = 1) -> None:
        if regularity != 1:
            raise WtydError(
                f"renewal=exponential has regularity 1, not {regularity}. Use renewal=weibull or gamma for that."
            )
        super().__init__(regularity)


class Gamma(Renewal):
    """Shape k and rate k: the law of Pareto/GGG (Eq. 9), and for whole k the Erlang of the CNBD-k models.

    Args:
        regularity: `"customer"` gives each customer a k of their own. `"shared"` fits one k for all, `"integer"` fits
            one whole k for all, and a number fixes it.

    Example:
        >>> model = wtyd.fit(orders, renewal=Gamma("integer"))
    """

    def log_density(self, log_x: Tensor, k: Tensor) -> Tensor:
        return k * k.log() - torch.lgamma(k) + (k - 1) * log_x - k * _bounded_exp(log_x)

    def log_survival(self, log_x: Tensor, k: Tensor) -> Tensor:
        return log_upper_gamma(k, k * _bounded_exp(log_x))

    def log_likelihood(self, histories: Histories, k: Tensor, log_rate: Tensor) -> Tensor:
        each = k * k.log() - torch.lgamma(k) + (k - 1) * histories.mean_log_gap + k * log_rate
        return histories.frequency * each - k * histories.recency * _bounded_exp(log_rate)

    def squared_variation(self, k: Tensor) -> Tensor:
        return 1 / k

    def information(self, k: Tensor) -> Tensor:
        return k


class LogNormal(Renewal):
    """Log gaps are normal. As for the Gamma, 1/k is the squared coefficient of variation.

    Args:
        regularity: `"customer"` gives each customer a k of their own. `"shared"` fits one k for all, `"integer"` fits
            one whole k for all, and a number fixes it.

    Example:
        >>> model = wtyd.fit(orders, renewal=LogNormal())
    """

    def log_density(self, log_x: Tensor, k: Tensor) -> Tensor:
        variance = torch.log1p(1 / k)
        return -(log_x + variance / 2).square() / (2 * variance) - (2 * math.pi * variance).log() / 2 - log_x

    def log_survival(self, log_x: Tensor, k: Tensor) -> Tensor:
        variance = torch.log1p(1 / k)
        return torch.special.log_ndtr(-(log_x + variance / 2) / variance.sqrt())

    def log_likelihood(self, histories: Histories, k: Tensor, log_rate: Tensor) -> Tensor:
        spread = histories.log_gap_variance / (2 * torch.log1p(1 / k))
        return histories.frequency * (self.log_density(log_rate + histories.mean_log_gap, k) + log_rate - spread)

    def squared_variation(self, k: Tensor) -> Tensor:
        return 1 / k

    def information(self, k: Tensor) -> Tensor:
        return 1 / torch.log1p(1 / k)


def _bounded_exp(log_x: Tensor) -> Tensor:
    return log_x.clamp(max=LOG_HAZARD_CAP).exp()
