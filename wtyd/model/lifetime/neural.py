"""Lifetimes whose survival function is learned."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from wtyd.errors import WtydError
from wtyd.model.lifetime.base import TimedLifetime
from wtyd.model.parameters import WIDE, Parameter, Theta


class NeuralLifetime(TimedLifetime):
    """A monotone network from log time to log cumulative hazard: one softplus unit at each knot.

    The units bend a line whose slope stays positive, so equal slopes give the Weibull and falling ones come
    close to the Pareto. Knots lie between a twentieth of the typical observation time and all of it.
    """

    def __init__(self, knots: int = 3) -> None:
        if not isinstance(knots, int) or not 1 <= knots <= 12:
            raise WtydError(f"lifetime.knots={knots} must be a whole number from 1 to 12.")
        self.knots = torch.linspace(0, math.log(1 / 20), knots).flip(0).tolist()
        self.parameters = (
            Parameter.pinned("unit_tau", 1.0, unit="window"),
            Parameter("level_tau", 0.7, WIDE, meaning="risk of leaving"),
            *(Parameter(f"slope_tau_{i}", 0.8, (0.05, 10.0)) for i in range(knots + 1)),
        )

    def log_survival(self, theta: Theta, start: Tensor, wait: Tensor) -> Tensor:
        def hazard(time: Tensor) -> Tensor:
            x = (time.clamp(min=1e-30) / theta["unit_tau"]).log()
            curve = theta["slope_tau_0"] * x
            for i, knot in enumerate(self.knots):
                bend = softplus(x - knot, beta=2) - math.log1p(math.exp(-2 * knot)) / 2  # zero at x = 0
                curve = curve + (theta[f"slope_tau_{i + 1}"] - theta[f"slope_tau_{i}"]) * bend
            return theta["level_tau"] * curve.clamp(max=60).exp() * (time > 0)

        return (hazard(start) - hazard(start + wait)).clamp(max=0)
