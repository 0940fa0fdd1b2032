"""What a forecast is asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from wtyd.durations import YEAR, to_days
from wtyd.errors import WtydError

MOST_PERIODS = 2000  # into which a forecast may be cut


@dataclass(frozen=True)
class ForecastOptions:
    horizon: float  # days
    discount: float = 0.1  # a year
    interval: float = 0.9
    variational: bool = False  # answer from the Weibull factors of an `elbo` model
    renewal_theory: bool = False
    period_ends: tuple[float, ...] = ()  # days from now; asks for the forecast split into these periods
    margin: float = 1.0  # the share of revenue that counts as value
    unlimited: bool = False  # asks for the value over an unlimited horizon too
    shape_only: bool = False  # only the course of purchases over time is wanted, and an engine may leave all else crude

    def __post_init__(self) -> None:
        if not isinstance(self.discount, int | float) or not 0 <= self.discount <= 1:
            raise WtydError(f"discount={self.discount} must be a yearly rate from 0 to 1, such as 0.1 for 10%.")
        if not isinstance(self.interval, int | float) or not 0.5 <= self.interval <= 0.98:
            raise WtydError(f"interval={self.interval} must be a probability from 0.5 to 0.98, such as 0.9.")
        if isinstance(self.margin, bool) or not isinstance(self.margin, int | float) or not 0 < self.margin <= 1:
            raise WtydError(f"margin={self.margin} must be a share above 0 and up to 1, such as 0.3 for 30%.")
        if not isinstance(self.unlimited, bool):
            raise WtydError(f"unlimited={self.unlimited} must be true or false.")

    @classmethod
    def of(cls, config: Mapping[str, Any], holdout: float = 0) -> "ForecastOptions":
        """With no `horizon` in the config: the length of the `holdout` in days, or else a year."""
        if config["posterior"] not in ("exact", "variational"):
            raise WtydError(f"posterior={config['posterior']} is not offered. Use exact or variational.")
        if str(config["horizon"]).lower() in ("inf", "infinite", "unlimited", "forever"):
            raise WtydError(
                f"horizon={config['horizon']} must be a length such as 1y. For the value over an unlimited horizon, "
                "set unlimited=true (--unlimited), which adds the column clv_unlimited."
            )
        horizon = (holdout or YEAR) if config["horizon"] is None else to_days(config["horizon"], "horizon")
        value = {key: config[key] for key in ("margin", "unlimited") if key in config}
        return cls(horizon, config["discount"], config["interval"], config["posterior"] == "variational", **value)
