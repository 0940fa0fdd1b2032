"""A fitted model with a log open before it: the work behind both `Model`'s methods and the commands."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.api.scored_rfm import ScoredRfm
from wtyd.data.covariates import describe_unseen
from wtyd.data.customers import Customers, read_customers
from wtyd.data.present import open_for_scoring
from wtyd.data.reader.ids import is_id
from wtyd.data.settings import LogSettings
from wtyd.data.store.file import Store
from wtyd.data.tables.plan import Acquisitions, Plan, read_plan
from wtyd.data.window import Date, Window
from wtyd.durations import Duration
from wtyd.errors import WtydError, WtydWarning
from wtyd.inference.parallel import World
from wtyd.predict import planning, timeline, value
from wtyd.predict.business import PeriodForecast
from wtyd.predict.cache import scorer_of
from wtyd.predict.cohorts import whole_periods
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.scoring import describe_unresolved
from wtyd.predict.segments import COHORTS, CUSTOMER, ByCohort, ByCovariate, Whole
from wtyd.predict.table import customer_table

if TYPE_CHECKING:
    from wtyd.evaluation.summary import Evaluation

Log: TypeAlias = pd.DataFrame | pa.Table | str | os.PathLike[str]
Orders: TypeAlias = Log | Sequence[Log]


def forecast_options(fitted: Fitted, holdout: float = 0, renewal_theory: bool = False, **given: Any) -> ForecastOptions:
    """The settings of training, but for those `given` other than None."""
    chosen = fitted.config | {name: each for name, each in given.items() if each is not None}
    return replace(ForecastOptions.of(chosen, holdout), renewal_theory=renewal_theory)


@contextmanager
def open_log(
    fitted: Fitted,
    orders: Orders,
    data: Mapping[str, Any],
    events: Log | None = None,
    split: str | None = None,
    **dates: Date | None,
) -> Iterator["ScoredLog"]:
    """`data` replaces the reading settings of training, and `events` its calendar.

    `dates` are `as_of`, or a holdout's `cutoff` and `end`.
    """
    columns = [each.name for each in fitted.coding.covariates]
    trained = fitted.config["data"] | {"covariates": columns + [split] * (split not in (None, *COHORTS, *CUSTOMER))}
    given = {key.removeprefix("data."): each for key, each in {**data.get("data", {}), **data}.items()}
    settings = LogSettings.from_config(trained, {key: each for key, each in given.items() if key != "data"})
    fitted = planning.with_calendar(fitted, events, settings)
    if rfm := ScoredRfm.open(fitted, orders, settings, dates):  # a table of frequency and recency, or the BG/BB
        warn(rfm.warnings)
        yield cast(ScoredLog, rfm)
        return
    with ExitStack() as stack:
        try:
            store, window = stack.enter_context(open_for_scoring(orders, settings, fitted.record, **dates))
        except WtydError as error:
            if split in columns or repr(split) not in str(error):
                raise
            raise WtydError(str(error).replace("data.covariates", "split to cohort or customer, or")) from None
        warn(store.warnings)
        yield ScoredLog(fitted, store, window)


@dataclass(frozen=True)
class ScoredLog:
    fitted: Fitted
    store: Store
    window: Window

    @property
    def as_of(self) -> str:
        return self.window.show(self.window.cutoff)

    @property
    def world(self) -> World:
        return World(device=str(self.fitted.network.device))

    @property
    def notes(self) -> list[str]:
        """What the reader did, beyond what it warned of."""
        return [note for note in self.store.notes if note not in self.store.warnings]

    def dated(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs["as_of"] = self.as_of
        return frame

    def customers(self) -> Iterator[Customers]:
        unseen, known, merged, periods = set(), 0, 0, self.fitted.network.population.periods
        for customers in read_customers(self.store, self.window):
            unseen |= self.fitted.coding.unseen(customers.covariate_table())
            known += len(customers)
            merged += periods.merged(customers.times, customers.is_repeat) if periods else 0
            yield customers
        late = f"{self.store.customers - known:,} customers first bought after {self.as_of}, and are left out."
        warn(describe_unseen(unseen) + [late] * (known < self.store.customers))
        if periods and merged:
            finer = f"The model counts whole {periods.name}, as its training log did, and this log is dated more finely"
            warn([f"{finer}: {merged:,} purchases are merged with another of their period. Train on it to keep them."])

    def tables(self, options: ForecastOptions) -> Iterator[pa.Table]:
        """The customer table, a block at a time."""
        options = value.for_value(self.fitted, options)
        scorer, unresolved = scorer_of(self.fitted.network, options), 0
        for customers in self.customers():
            scores = scorer(histories := customers.histories(self.fitted.coding))
            unresolved += int(scores["unresolved"].sum()) if "unresolved" in scores else 0
            yield customer_table(self.fitted, customers, histories, scores, options)
        warn(planning.assumptions(self.fitted, self.window, options.horizon) + describe_unresolved(unresolved))

    def forecast(
        self, options: ForecastOptions, by: str, new_customers: bool | Plan, split: str | None
    ) -> Iterator[pd.DataFrame]:
        """The forecast's rows: all at once, or some customers at a time."""
        ends = timeline.period_ends(self.window, options.horizon, by)
        forecast = PeriodForecast(self.fitted, self.window, options, ends)
        if new_customers is None or isinstance(new_customers, bool | np.bool_):
            new: Acquisitions | bool = bool(new_customers)
        else:
            window, (days,), _ = whole_periods(self.fitted, self.window, ends[-1:])
            new = read_plan(new_customers, window, days)
        warn(planning.assumptions(self.fitted, self.window, options.horizon))
        if split in CUSTOMER:
            if new:
                raise WtydError("New customers have no ids to split by. Split by cohort, or leave new customers out.")
            yield from forecast.of_customers(self.customers())
            return
        segments = Whole() if split is None else ByCohort(COHORTS[split]) if split in COHORTS else None
        segments = segments or ByCovariate(str(split), read_customers(self.store, self.window, ids=False))
        table, cautions = forecast.of_segments(self.customers(), segments, new)
        warn(cautions)
        yield table

    def alive_over_time(self, customer_id: object) -> pd.DataFrame:
        variational = forecast_options(self.fitted).variational
        for block in read_customers(self.store, self.window):
            if (chosen := is_id(block.ids, customer_id)).any():
                return self.dated(timeline.alive_over_time(self.fitted, [block[chosen]], variational)[0])
        raise WtydError(f"Customer {customer_id} has no purchase in the log by that date. Check the id.")

    def evaluate(self) -> dict[str, Any]:
        """The holdout's figures alone: one pass at its length, whatever horizon the model was trained with."""
        with warnings.catch_warnings():  # some dependencies add filters as they load
            from wtyd.evaluation.assessment import assess
        if not self.window.holdout:
            raise WtydError(f"Nothing lies between cutoff={self.as_of} and the end. Choose an earlier cutoff.")
        options = replace(forecast_options(self.fitted), horizon=self.window.holdout)
        blocks = read_customers(self.store, self.window)
        summary = assess(self.fitted, blocks, options, self.store.customers, self.world).summary
        warn(summary["warnings"])
        return summary["holdout"] | {
            "customers": summary["customers"],
            "customers_after_cutoff": self.store.customers - summary["customers"],
            "log_likelihood": summary["log_likelihood"],
        }

    def summarize(self, horizon: Duration | None) -> "Evaluation":
        with warnings.catch_warnings():
            from wtyd.evaluation.summary import summarize
        options = forecast_options(self.fitted, self.window.holdout, horizon=horizon)
        evaluation = summarize(self.fitted, self.store, self.window, options, self.world)
        warn(evaluation.base.summary["warnings"])
        return evaluation

    def report(self, path: str | os.PathLike[str], horizon: Duration | None) -> None:
        with warnings.catch_warnings():
            from wtyd.report import write_report
        write_report(self.summarize(horizon), Path(path))


def warn(sentences: Iterable[str]) -> None:
    """From the caller's own line."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("wtyd", "contextlib"):
        level, frame = level + 1, frame.f_back
    for sentence in sentences:
        warnings.warn(sentence, WtydWarning, stacklevel=level)
