"""A fitted model: all that is needed to answer questions about any customers."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import torch

from wtyd.data.covariates import Coding
from wtyd.data.periods import Periods
from wtyd.data.settings import LogSettings
from wtyd.engines.base import Engine
from wtyd.engines.choice import Network, engine_for
from wtyd.engines.options import ForecastOptions
from wtyd.engines.renewal.engine import RenewalEngine
from wtyd.errors import WtydError
from wtyd.heads import Head
from wtyd.inference.assembly import PARTS
from wtyd.model.population import Population
from wtyd.model.spend import Spend
from wtyd.model.structure import Structure
from wtyd.predict.record import FitRecord


@dataclass(frozen=True)
class Fitted:
    """It never changes: a stage that fits further returns a new one. It holds no customer data."""

    network: Network
    config: Mapping[str, Any]
    """The settings of training, from which the parts can be built again. Read them through the methods below."""
    coding: Coding = field(default_factory=Coding)
    spend: Spend | None = None
    record: FitRecord = field(default_factory=FitRecord)
    head: Head | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy gets an engine, and tables, of its own."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def engine(self) -> Engine:
        return engine_for(self.network)

    @property
    def has_renewal_process(self) -> bool:
        """False for the BG/BB, which has no gaps between purchases, and so no population or encoder."""
        return isinstance(self.engine, RenewalEngine)

    @property
    def renewal_engine(self) -> RenewalEngine:
        """The engine, for whatever the BG/BB cannot answer."""
        if not isinstance(self.engine, RenewalEngine):
            raise WtydError("That needs a model in continuous time, which BG/BB is not. Use experiment=bg_nbd for it.")
        return self.engine

    @property
    def population(self) -> Population:
        return self.renewal_engine.population

    @property
    def structure(self) -> Structure | None:
        """What a model of the periodic engine has chosen; None for any other."""
        return self.population.structure if self.has_renewal_process and self.population.periods else None

    @property
    def periods(self) -> Periods | None:
        return self.structure.periods if self.structure else None

    @property
    def bg_bb_period(self) -> float | None:
        """The days in one of the BG/BB's chances to buy; None for any other model."""
        return None if self.has_renewal_process else self.record.time_unit

    @property
    def device(self) -> torch.device:
        return self.network.device

    @property
    def parameters(self) -> dict[str, float]:
        return self.engine.estimates().parameters

    @property
    def takes_newton_steps(self) -> bool:
        """Whether its fit ended with them, so that they can fit it again."""
        return self.has_renewal_process and self.config["newton"]["enabled"]

    def part_names(self) -> dict[str, str]:
        if not self.has_renewal_process:
            return {"name": self.engine.name}
        names = {part: self.config[part].get("name", self.config[part]["_target_"]) for part in (*PARTS, "head")}
        return names if self.head else names | {"head": "none"}

    def forecast_options(self, holdout: float = 0, renewal_theory: bool = False, **given: Any) -> ForecastOptions:
        """The settings of training, but for those `given` other than None. `holdout` is a default horizon, in days."""
        chosen = {**self.config, **{name: each for name, each in given.items() if each is not None}}
        options = ForecastOptions.of(chosen, holdout)
        return replace(options, horizon=self.engine.covered_days(options.horizon), renewal_theory=renewal_theory)

    def log_settings(self, replaced: Mapping[str, Any], columns: tuple[str, ...] = ()) -> LogSettings:
        """How to read another log: as the training log, but for what is `replaced`, and with further `columns`."""
        covariates = [*(each.name for each in self.coding.covariates), *columns]
        return LogSettings.from_config({**self.config["data"], "covariates": covariates}, replaced)

    def with_record(self, **changes: Any) -> "Fitted":
        return replace(self, record=replace(self.record, **changes))

    def to(self, device: torch.device | str) -> "Fitted":
        """A copy on `device`."""
        head = copy.deepcopy(self.head).to(device) if self.head else None
        return replace(self, network=copy.deepcopy(self.network).to(device), head=head)
