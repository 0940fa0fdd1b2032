"""The lifetimes that ship with WTYD."""

import math
from dataclasses import replace

import torch
from scipy.special import hyp1f1
from torch import Tensor

from wtyd.model.lifetime.base import CountedLifetime, TimedLifetime
from wtyd.model.parameters import WIDE, Parameter, Theta

_SCALE = Parameter("scale_tau", 1.0, WIDE, unit="window", meaning="lifetime")


class ParetoLifetime(TimedLifetime):
    """Pareto type II (Eq. 12): everyone leaves at a constant rate of their own, and those rates are Gamma.

    It takes no arguments. The fit estimates the shape `s_tau` and the scale `r_tau`.

    Example:
        >>> model = wtyd.fit(orders, lifetime=ParetoLifetime())
    """

    parameters = (Parameter("s_tau"), replace(_SCALE, name="r_tau", per="s_tau"))

    def log_survival(self, theta: Theta, start: Tensor, wait: Tensor) -> Tensor:
        return torch.log1p(wait * (1 / (theta["r_tau"] + start))) * -theta["s_tau"]

    def log_density(self, theta: Theta, time: Tensor) -> Tensor:
        shape, scale = theta["s_tau"], theta["r_tau"]
        return (shape / scale).log() - (shape + 1) * torch.log1p(time / scale)

    def quantile(self, theta: Theta, hazard: Tensor) -> Tensor:
        return theta["r_tau"] * (hazard / theta["s_tau"]).clamp(max=200).expm1()

    def days_alive(self, theta: Theta, now: Tensor, horizon: float) -> Tensor:
        scale, power = theta["r_tau"] + now, _off_zero(1 - theta["s_tau"])
        return scale * torch.expm1(power * torch.log1p(horizon / scale)) / power

    def mean(self, theta: Theta) -> Tensor:
        return torch.where(theta["s_tau"] > 1, theta["r_tau"] / (theta["s_tau"] - 1), math.inf)


class ExponentialLifetime(TimedLifetime):
    """Everyone leaves at the same constant rate.

    It takes no arguments. The fit estimates `scale_tau`, the mean lifetime in days.

    Example:
        >>> model = wtyd.fit(orders, lifetime=ExponentialLifetime())
    """

    parameters = (_SCALE,)

    def log_survival(self, theta: Theta, start: Tensor, wait: Tensor) -> Tensor:
        return -wait / theta["scale_tau"]

    def quantile(self, theta: Theta, hazard: Tensor) -> Tensor:
        return theta["scale_tau"] * hazard


class WeibullLifetime(TimedLifetime):
    """The rate of leaving falls with tenure (shape below one) or rises with it (above one).

    It takes no arguments. The fit estimates `shape_tau` and `scale_tau`.

    Example:
        >>> model = wtyd.fit(orders, lifetime=WeibullLifetime())
    """

    parameters = (Parameter("shape_tau", 1.0, (0.05, 20.0)), _SCALE)

    def log_survival(self, theta: Theta, start: Tensor, wait: Tensor) -> Tensor:
        def hazard(time: Tensor) -> Tensor:
            log_hazard = theta["shape_tau"] * (time.clamp(min=1e-30).log() - theta["scale_tau"].log())
            return log_hazard.clamp(max=60).exp() * (time > 0)

        return hazard(start) - hazard(start + wait)

    def quantile(self, theta: Theta, hazard: Tensor) -> Tensor:
        return theta["scale_tau"] * hazard ** (1 / theta["shape_tau"])


class BetaGeometricLifetime(CountedLifetime):
    """After each repeat purchase a customer leaves with a chance of their own, Beta(a, b) over the base (Eq. 8).

    Args:
        at_first_purchase: Whether they may also leave straight after the first purchase, as in the MBG models.

    Example:
        >>> model = wtyd.fit(orders, lifetime=BetaGeometricLifetime(at_first_purchase=True))
    """

    parameters = (Parameter("a"), Parameter("b", 3.0, WIDE, per="a", meaning="odds of staying after a purchase"))

    def __init__(self, at_first_purchase: bool = False) -> None:
        self.extra_chances = int(at_first_purchase)

    def log_stays(self, theta: Theta, repeats: Tensor) -> Tensor:
        a, b, chances = theta["a"], theta["b"], (repeats + self.extra_chances).clamp(min=0)
        return (torch.lgamma(b + chances) - torch.lgamma(b)) - (torch.lgamma(a + b + chances) - torch.lgamma(a + b))

    def poisson_purchases(self, theta: Theta, now: Tensor, bought: Tensor, rate: Tensor, horizon: float) -> Tensor:
        # The mean of (1 - exp(-p rate horizon)) / p over the chance p of leaving, which is Beta.
        a = _off_zero(theta["a"] - 1)
        total = _off_zero(a + theta["b"] + bought + self.extra_chances)
        kummer = hyp1f1(*(each.cpu().numpy() for each in (a, total, -(rate * horizon).clamp(max=1e6))))
        return total / a * (1 - torch.from_numpy(kummer).to(rate))

    def mean_purchases(self, theta: Theta, mean_rate: Tensor) -> Tensor:
        a, b = theta["a"], theta["b"]
        return torch.where(a > 1, b / (a - 1) + 1 - self.extra_chances, math.inf)


def _off_zero(values: Tensor) -> Tensor:
    """Step around a removable singularity."""
    return torch.where(values.abs() < 1e-6, 1e-6, values)
