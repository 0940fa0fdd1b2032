"""How a part of the model declares its population parameters."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

Theta = dict[str, Tensor]
"""Population parameters by name, each [B]: with covariates every customer has their own."""


@dataclass(frozen=True)
class Parameter:
    """A positive population parameter, as a part declares it.

    The fit moves the log of its *coordinate*: the value, divided by the parameter named in `per` if there
    is one. A Gamma rate per its shape is a mean, and mean and shape are nearly independent in a likelihood.

    Args:
        name: Its key in `theta` and in `Model.parameters`.
        start: The coordinate's starting value, in multiples of `unit`.
        bounds: The coordinate's least and greatest value, in multiples of `unit`. Equal bounds pin it.
        per: The name of the parameter that the value is divided by to give the coordinate.
        unit: `"gap"` is the log's typical gap between purchases, and `"window"` its typical time under observation.
            A parameter that is not a time has none.
        meaning: What the coordinate measures, in a reader's words. Covariates act on coordinates that have one.
        inverted: Whether the coordinate is one over what `meaning` names.

    Example:
        >>> Parameter("median_tau", start=1.0, bounds=(1e-4, 1e4), unit="window", meaning="lifetime")
    """

    name: str
    start: float = 1.0
    bounds: tuple[float, float] = (0.02, 1e3)
    per: str | None = None
    unit: Literal["gap", "window"] | None = None
    meaning: str | None = None
    inverted: bool = False

    @classmethod
    def pinned(cls, name: str, value: float, unit: Literal["gap", "window"] | None = None) -> "Parameter":
        return cls(name, value, (value, value), unit=unit)


WIDE = (1e-4, 1e4)
"""Bounds for a scale, which real logs spread over orders of magnitude."""


def take(theta: Theta, rows: Tensor) -> Theta:
    return {name: values[rows] for name, values in theta.items()}
