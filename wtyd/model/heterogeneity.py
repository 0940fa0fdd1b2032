"""How purchase rate and regularity vary from customer to customer (Eqs. 13 and 14)."""

import torch
from torch import Tensor

from wtyd.errors import WtydError
from wtyd.model.parameters import WIDE, Parameter, Theta
from wtyd.numerics import fast_math

RATE = (
    Parameter("s_lambda"),
    Parameter("r_lambda", 1.5, WIDE, per="s_lambda", unit="gap", meaning="purchase rate", inverted=True),
)
K_BOUNDS = (0.15, 300.0)  # identical gaps would otherwise send k, and the likelihood, to infinity


class Regularity:
    """Whose k it is: each `customer`'s own, one `shared` (or `integer`) value to fit, or a fixed number."""

    def __init__(self, mode: str | float) -> None:
        low, high = K_BOUNDS
        self.per_customer, self.integer = mode == "customer", mode == "integer"
        self.parameters: tuple[Parameter, ...]
        if self.per_customer:
            self.parameters = (
                Parameter("s_k", 6.0, (0.5, 1e3)),
                Parameter("r_k", 0.75, (1 / high, 1 / low), per="s_k", meaning="regularity", inverted=True),
            )
        elif mode == "shared":
            self.parameters = (Parameter("k", 1.3, K_BOUNDS, meaning="regularity"),)
        elif self.integer:
            self.parameters = (Parameter("k", 1.3, (1, high)),)
        elif isinstance(mode, int | float) and not isinstance(mode, bool) and low <= mode <= high:
            self.parameters = (Parameter.pinned("k", mode),)
        else:
            raise WtydError(
                f"renewal.regularity={mode} is not known. "
                f"Use customer, shared, integer or a number from {low:g} to {high:g}."
            )

    def log_prior(self, theta: Theta, log_k: Tensor) -> Tensor:
        if self.per_customer:
            return log_gamma_density(log_k, theta["s_k"], theta["r_k"])
        return torch.zeros_like(log_k)


def log_gamma_density(log_x: Tensor, shape: Tensor, rate: Tensor) -> Tensor:
    """The log density of log X at `log_x`, for X ~ Gamma(shape, rate)."""
    return shape * log_x - rate * fast_math.exp(log_x.clamp(max=200)) + (shape * rate.log() - torch.lgamma(shape))
