"""From a store to a fitted model."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from wtyd.data.calendar import Calendar
from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers
from wtyd.data.datamodule import Source
from wtyd.data.histories import Histories
from wtyd.data.sampling import Folds
from wtyd.data.store import Store
from wtyd.data.truncation import left_truncation_warnings
from wtyd.errors import WtydError
from wtyd.inference.assembly import Config
from wtyd.model.spend import fit_spend
from wtyd.predict.fitted import Fitted
from wtyd.training.cold_start import compare_priors, hold_out
from wtyd.training.descent import Descended, descend
from wtyd.training.estimation import refine, start_network
from wtyd.training.preflight import log_settings

Then = Callable[[Fitted, Descended, float], None]
"""Runs on every rank with the finished model, the end of the gradient steps, and the seconds since."""


@dataclass(frozen=True)
class Fitting:
    """A model that is ready to train. All that it has learned so far comes from the store's first fold."""

    fitted: Fitted
    calendar: Calendar
    customers: Customers
    source: Source
    held_out: Histories | None

    @classmethod
    def of(cls, store: Store, config: Config) -> "Fitting":
        settings = log_settings(config)
        calendar = Calendar.of(store, settings, config["data"]["cutoff"], config["data"]["end"])
        folds = Folds.of(store, calendar)
        everyone = folds.read(0)
        held = hold_out(len(everyone), config)
        customers = everyone[~held]
        if not customers.tally().any():
            raise WtydError(
                f"There are no repeat purchases by {calendar.show(calendar.cutoff)}, so there is nothing to learn "
                "from. Check the customer column, or use a longer log or a later data.cutoff."
            )

        warnings, covariates = [], settings.covariates
        if covariates and config["prior"]["name"] == "global":
            warnings, covariates = (["prior=global makes no use of data.covariates. Use prior=loglinear for that."], ())
        coding = Coding.learn(customers.covariate_table(), covariates)
        spend, doubts = (None, []) if customers.amounts is None else fit_spend(*customers.spending())
        histories = customers.histories(coding)
        record = {"warnings": left_truncation_warnings(everyone) + warnings + doubts, "cutoff": calendar.cutoff}
        fitted = Fitted(start_network(config, histories), _shareable(config), coding, spend, record)
        held_out = everyone[held].histories(coding) if held.any() else None
        return cls(fitted, calendar, customers, Source(histories, folds, coding), held_out)

    def run(
        self,
        then: Then,
        logger: Logger | None = None,
        checkpoint: Path | None = None,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        fitted, finish = self.fitted, partial(self._finish, then)
        descend(
            fitted.network,
            self.source,
            fitted.config,
            finish,
            logger=logger,
            checkpoint=checkpoint,
            callbacks=callbacks,
        )

    def _finish(self, then: Then, descended: Descended) -> None:
        started, fitted, world = time.perf_counter(), self.fitted, descended.world
        assert self.source.folds is not None
        fitted.record |= descended.record
        refine(fitted, self.customers, self.source.folds, world)
        if self.held_out is not None:
            fitted.record["cold_start"] = compare_priors(fitted, self.source.first, self.held_out, world)
        then(fitted, descended, time.perf_counter() - started)


def _shareable(config: Config) -> dict[str, Any]:
    """Without the tables, the paths and the tracking account, which a model file should not give away."""
    data = {**config["data"], "path": None, "customer_table": None}
    return {key: value for key, value in config.items() if key not in ("out", "logger")} | {"data": data}
