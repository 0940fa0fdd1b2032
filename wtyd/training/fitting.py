"""What a fit starts from: a sample of the store, and an untrained model scaled to it."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Callback

from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers
from wtyd.data.datamodule import Source
from wtyd.data.histories import Histories
from wtyd.data.sampling import Folds
from wtyd.data.store.file import Store
from wtyd.data.truncation import left_truncation_warnings
from wtyd.data.window import Window
from wtyd.errors import WtydError
from wtyd.inference.assembly import Config
from wtyd.inference.parallel import one_thread
from wtyd.model.spend import learn_spend
from wtyd.predict.fitted import Fitted
from wtyd.training.cold_start import TrainingFolds
from wtyd.training.config import shareable
from wtyd.training.estimation import settle
from wtyd.training.preflight import log_settings
from wtyd.training.trainer import start_network, train


@dataclass(frozen=True)
class Prepared:
    """A model that is ready to train. All that it has learned so far comes from the store's first fold."""

    fitted: Fitted
    folds: Folds
    customers: Customers
    source: Source
    held_out: Histories | None
    """The customers whom `cold_start.fraction` keeps out of the fit."""

    @classmethod
    def of(cls, store: Store, config: Config) -> "Prepared":
        settings = log_settings(config)
        window = Window.of(store, settings, config["data"]["cutoff"], config["data"]["end"])
        folds = Folds.of(store, window)
        if config["cold_start"]["fraction"]:
            folds = TrainingFolds.without_some(folds, config)
        customers = folds.read(0)
        if not customers.tally().any():
            raise WtydError(
                f"There are no repeat purchases by {window.show(window.cutoff)}, so there is nothing to learn "
                "from. Check the customer column, or use a longer log or a later data.cutoff."
            )

        warnings, covariates = [], settings.covariates
        if covariates and config["prior"]["name"] == "global":
            warnings, covariates = (["prior=global makes no use of data.covariates. Use prior=loglinear for that."], ())
        coding = Coding.learn(customers.covariate_table(), covariates)
        spend, doubts = learn_spend(customers, coding, config["spend"])
        histories = customers.histories(coding)
        record: dict[str, Any] = {"warnings": left_truncation_warnings(customers) + warnings + doubts}
        record |= {"cutoff": window.cutoff, "customers": folds.customers}
        fitted = Fitted(start_network(config, histories), shareable(config), coding, spend, record)
        held_out = None
        if isinstance(folds, TrainingFolds):
            held_out = Histories.concatenate([block.histories(coding) for block in folds.blocks(held_out=True)])
        return cls(fitted, folds, customers, Source(histories, folds, coding), held_out)

    def identity(self) -> str:
        """A checkpoint is resumed only by a run with the same settings and the same customers."""
        first = self.source.first
        settings = {key: value for key, value in self.fitted.config.items() if key not in ("workers", "report")}
        digest = hashlib.sha256(json.dumps([settings, self.folds.customers, self.folds.repeats]).encode())
        for values in (first.gaps, first.frequency, first.total_time, first.covariates):
            digest.update(values.numpy().tobytes())
        return digest.hexdigest()[:12]


def fit_histories(config: Config, histories: Histories, callbacks: Sequence[Callback] = ()) -> Fitted:
    """A fit in this process, for histories in memory and in continuous time. `config` has passed preflight."""
    network = start_network(config, histories)
    record, world = train(network, Source(histories), config, callbacks)
    with one_thread():
        return Fitted(network, dict(config), record=record | settle(network, histories, config, world))
