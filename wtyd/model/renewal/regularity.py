"""The setting `renewal.regularity`: whether each customer has a concentration k of their own."""

from wtyd.errors import WtydError
from wtyd.model.parameters import Parameter

K_BOUNDS = (0.15, 300.0)  # identical gaps would otherwise send k, and the likelihood, to infinity


class Regularity:
    """Whose k it is: each `customer`'s own, one `shared` (or `integer`) value to fit, or a fixed number.

    `parameters` declares the one k that everyone shares. It is empty where the heterogeneity gives each their own.
    """

    def __init__(self, mode: str | float) -> None:
        low, high = K_BOUNDS
        self.per_customer, self.integer = mode == "customer", mode == "integer"
        self.parameters: tuple[Parameter, ...]
        if self.per_customer:
            self.parameters = ()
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
