"""The settings of the estimation, typed."""

from collections.abc import Mapping
from dataclasses import dataclass

from wtyd.data.sampling import FOLD_CUSTOMERS
from wtyd.parts import Config
from wtyd.training.config.additions import ADDITIONS


@dataclass(frozen=True)
class EstimationSettings:
    newton: bool
    newton_steps: int
    most_customers: int | None
    """The size of the sample that the population is fitted on. None is everyone."""
    may_sample: bool
    """Whether that size was left to WTYD, which may then fit a weighted sample of those customers' histories."""
    interval_method: str
    bootstrap_refits: int
    whole_periods: bool
    additions: Mapping[str, bool | str]
    """True, false or auto for each."""
    seed: int

    @classmethod
    def of(cls, config: Config) -> "EstimationSettings":
        """`config` has passed preflight."""
        newton, intervals = config["newton"], config["parameter_intervals"]
        return cls(
            newton=newton["enabled"],
            newton_steps=newton["steps"],
            most_customers=None if newton["customers"] == "all" else newton["customers"] or FOLD_CUSTOMERS,
            may_sample=newton["customers"] is None,
            interval_method=intervals["method"],
            bootstrap_refits=intervals["refits"],
            whole_periods=config["whole_periods"],
            additions={name: config.get(name, False) for name in ADDITIONS},
            seed=config["seed"],
        )
