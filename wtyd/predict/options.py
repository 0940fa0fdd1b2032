"""What a forecast is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from wtyd.durations import YEAR, to_days
from wtyd.errors import WtydError


@dataclass(frozen=True)
class ForecastOptions:
    horizon: float  # days
    discount: float = 0.1  # a year
    interval: float = 0.9
    variational: bool = False  # answer from the Weibull factors of an `elbo` model
    renewal_theory: bool = False
    period_ends: tuple[float, ...] = ()  # days from now; asks for the forecast split into these periods

    def __post_init__(self) -> None:
        if not isinstance(self.discount, int | float) or not 0 <= self.discount <= 1:
            raise WtydError(f"discount={self.discount} must be a yearly rate from 0 to 1, such as 0.1 for 10%.")
        if not isinstance(self.interval, int | float) or not 0.5 <= self.interval <= 0.98:
            raise WtydError(f"interval={self.interval} must be a probability from 0.5 to 0.98, such as 0.9.")

    @classmethod
    def of(cls, config: Mapping[str, Any], holdout: float = 0) -> "ForecastOptions":
        """With no `horizon` in the config: the length of the `holdout` in days, or else a year."""
        if config["posterior"] not in ("exact", "variational"):
            raise WtydError(f"posterior={config['posterior']} is not offered. Use exact or variational.")
        horizon = (holdout or YEAR) if config["horizon"] is None else to_days(config["horizon"], "horizon")
        return cls(horizon, config["discount"], config["interval"], config["posterior"] == "variational")
