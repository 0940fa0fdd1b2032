"""What a fit starts from: a sample of the base, and an untrained model that is scaled to it."""

import hashlib
import json
from dataclasses import dataclass

from wtyd.data.base import CustomerBase, SummaryBase
from wtyd.data.batches import Source
from wtyd.data.covariates import describe_unknown_numbers
from wtyd.data.histories import Histories
from wtyd.data.reading import Reading
from wtyd.data.sampling import Folds, TrainingData
from wtyd.data.tables.events import Span, read_events
from wtyd.data.truncation import left_truncation_warnings
from wtyd.durations import to_days
from wtyd.errors import WtydError
from wtyd.evaluation.selection.spend import learn_spend
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.assembly import build_network
from wtyd.model.bg_bb import BgBb
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.predict.record import FitRecord
from wtyd.predict.summary_tables import require_poisson
from wtyd.training.config.additions import ADDITIONS
from wtyd.training.config.composition import shareable
from wtyd.training.config.preflight import log_settings
from wtyd.training.moments import match_moments


@dataclass(frozen=True)
class Prepared:
    """A model that is ready to train. All that it has learned so far comes from the first fold of the `data`."""

    fitted: Fitted
    data: TrainingData
    events: list[Span] | None

    @classmethod
    def from_base(cls, base: CustomerBase, config: Config) -> "Prepared":
        _check_offered(base, config)
        folds = Folds.of(base)
        if fraction := config["cold_start"]["fraction"]:
            folds = folds.withholding(fraction, config["seed"], of_everyone=config["newton"]["customers"] == "all")
        covariates = () if config["prior"]["name"] == "global" else log_settings(config).covariates
        return cls.from_data(TrainingData.of(base, covariates, folds), config)

    @classmethod
    def from_data(cls, data: TrainingData, config: Config) -> "Prepared":
        base, settings, warnings = data.base, log_settings(config), list[str]()
        reading = Reading()
        events = None if config["calendar"] is None else read_events(config["calendar"], settings, reading)
        warnings += reading.cautions
        if base.has_purchase_dates:
            warnings += left_truncation_warnings(data.customers)
        elif not config.get("bg_bb"):
            memoryless = build_network(config, covariates=1).population.renewal.memoryless
            require_poisson(config, memoryless, variational=config["objective"]["name"] == "elbo")
        if settings.covariates and config["prior"]["name"] == "global":
            warnings.append("prior=global makes no use of data.covariates. Use prior=loglinear for that.")
        warnings += describe_unknown_numbers(data.coding, data.customers.covariate_table())
        spend, doubts = learn_spend(data.customers, data.coding, config["spend"])

        kept = shareable(config)
        if base.as_of is None:  # a summary table's unit says nothing about how to read a log later on
            kept["data"] |= {"time_unit": None, "period": "1d", "amount_column": None}
        record = FitRecord(
            warnings=warnings + doubts,
            cutoff=base.window.cutoff if base.as_of else None,
            customers=data.folds.customers if base.has_purchase_dates else base.count_known()[0],
            time_unit=base.unit if isinstance(base, SummaryBase) else None,
            reading=base.memory(),
        )
        period = bg_bb_period(config)
        network = BgBb(period) if period else start_network(config, data.histories)
        return cls(Fitted(network, kept, data.coding, spend, record), data, events)

    @property
    def source(self) -> Source:
        return Source(self.data.histories, self.data.folds, self.data.coding)

    def identity(self, stage: str = "") -> str:
        """A checkpoint is resumed only by the same `stage` of a run with the same settings and the same customers."""
        first, folds = self.data.histories, self.data.folds
        settings = {key: value for key, value in self.fitted.config.items() if key not in ("workers", "report")}
        digest = hashlib.sha256(json.dumps([stage, settings, folds.customers, folds.repeats]).encode())
        for values in (first.gaps, first.frequency, first.total_time, first.covariates):
            digest.update(values.numpy().tobytes())
        return digest.hexdigest()[:12]


def start_network(config: Config, histories: Histories) -> AmortizedModel:
    network = build_network(config, histories.covariates.shape[1])
    network.start_from(histories)
    if config["initialization"] == "moments":
        match_moments(network.population, histories)
    return network


def bg_bb_period(config: Config) -> float | None:
    """The days in one of the BG/BB's periods; None for any other model."""
    if not config.get("bg_bb"):
        return None
    settings = log_settings(config)
    if not (period := to_days(settings.period, "data.period") if settings.period else settings.time_unit_days):
        raise WtydError("BG/BB needs the length of a period. Set data.period=1y, or for a table data.time_unit=year.")
    return period


def _check_offered(base: CustomerBase, config: Config) -> None:
    """Refuse what the BG/BB, or a fit to a summary table, cannot give."""
    if base.has_purchase_dates:
        return
    kind, asked = "A fit to a table of frequency and recency", {"cold_start.fraction": config["cold_start"]["fraction"]}
    if config.get("bg_bb"):
        kind = "BG/BB"
        asked |= {"trainer.strategy": config["trainer"]["strategy"] != "auto"}
        asked |= {name: config[name] is True for name in ADDITIONS}
        asked |= {f"spend.{name}": choice for name, choice in config["spend"].items() if name != "name"}
        asked |= {"data.covariates": config["data"]["covariates"], "calendar": config["calendar"] is not None}
    if refused := [name for name, is_asked in asked.items() if is_asked]:
        raise WtydError(
            f"{kind} does not offer {refused[0]}. Remove that setting, or use another model on the order log."
        )
