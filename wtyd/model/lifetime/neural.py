"""Lifetimes whose survival function is learned."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from wtyd.errors import WtydError
from wtyd.model.lifetime.base import TimedLifetime
from wtyd.model.parameters import WIDE, Parameter, Theta


class NeuralLifetime(TimedLifetime):
    """A smooth spline from log time to log cumulative hazard, with a softplus unit at each knot.

    The units bend a line whose slope stays positive, so equal slopes give the Weibull and falling ones come
    close to the Pareto. Knots lie between a twentieth of the typical observation time and all of it.

    Args:
        knots: The number of bends, from 1 to 12.

    Example:
        >>> model = wtyd.fit(orders, lifetime=NeuralLifetime(knots=5))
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
        def cumulative_hazard(time: Tensor) -> Tensor:
            x = (time.clamp(min=1e-30) / theta["unit_tau"]).log()
            curve = theta["slope_tau_0"] * x
            for i, knot in enumerate(self.knots):
                bend = softplus(x - knot, beta=2) - math.log1p(math.exp(-2 * knot)) / 2  # zero at x = 0
                curve = curve + (theta[f"slope_tau_{i + 1}"] - theta[f"slope_tau_{i}"]) * bend
            return theta["level_tau"] * curve.clamp(max=60).exp() * (time > 0)

        return (cumulative_hazard(start) - cumulative_hazard(start + wait)).clamp(max=0)


class MonotoneLifetime(TimedLifetime):
    """A survival function that is a deep network, as the paper's discussion suggests.

    An MLP of log time gives the slope of the log cumulative hazard. The slope is positive, so its integral rises
    whatever the weights (Wehenkel and Louppe, 2019). It starts as the Weibull; the gradient steps train the weights,
    and the Newton steps the level and `shape_tau`, a factor on the slope.

    Args:
        hidden: The widths of the network's layers.

    Example:
        >>> model = wtyd.fit(orders, lifetime=MonotoneLifetime(hidden=[16, 16]))
    """

    # The network is read at these log shares of the typical observation time, and its slope is held beyond them.
    FIRST, LAST, STEP = -7.0, 1.0, 0.125
    parameters = (
        Parameter.pinned("unit_tau", 1.0, unit="window"),
        Parameter("level_tau", 0.7, WIDE, meaning="risk of leaving"),
        Parameter("shape_tau", 0.8, (0.05, 10.0)),
    )

    def __init__(self, hidden: Sequence[int] = (32, 32)) -> None:
        if isinstance(hidden, int | str) or not all(isinstance(size, int) and size > 0 for size in hidden):
            raise WtydError(f"lifetime.hidden={hidden} must be a list of layer widths, such as [32,32].")
        layers = [each for sizes in itertools.pairwise([1, *hidden]) for each in (nn.Linear(*sizes), nn.Tanh())]
        last = nn.Linear([1, *hidden][-1], 1, bias=False)
        nn.init.zeros_(last.weight)
        self.weights: nn.Module = nn.Sequential(*layers, last).double()

    def log_survival(self, theta: Theta, start: Tensor, wait: Tensor) -> Tensor:
        # Reading the network at a few times and interpolating spares it a pass for each node of each posterior.
        knots = torch.arange(self.FIRST, self.LAST + self.STEP / 2, self.STEP, dtype=torch.float64, device=wait.device)
        slope = (3 * self.weights(knots[:, None] + 2)[:, 0].div(3).tanh()).exp()  # within a factor of 20 of shape_tau
        area = torch.cat([slope.new_zeros(1), torch.cumulative_trapezoid(slope, dx=self.STEP)])
        area = area - area[round(-self.FIRST / self.STEP)]

        def cumulative_hazard(time: Tensor) -> Tensor:
            x = (time.clamp(min=1e-30) / theta["unit_tau"]).log()
            inside = x.clamp(self.FIRST, self.LAST)
            cell = ((inside.detach() - self.FIRST) / self.STEP).nan_to_num().long().clamp(max=len(knots) - 2)
            base, left, bend = (table.to(x.dtype).take(cell) for table in (area, slope, slope.diff() / self.STEP))
            along = inside - self.FIRST - self.STEP * cell
            curve = base + along * (left + bend * along / 2) + (x - inside) * (left + bend * along)
            return theta["level_tau"] * (theta["shape_tau"] * curve).clamp(max=60).exp() * (time > 0)

        return (cumulative_hazard(start) - cumulative_hazard(start + wait)).clamp(max=0)
