"""A fitted model with a customer base open before it: the work behind both `Model`'s methods and the commands."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.data.base import CustomerBase, open_base
from wtyd.data.customers import Customers
from wtyd.data.reader.ids import is_id
from wtyd.data.tables.plan import Acquisitions, Plan, read_plan
from wtyd.data.window import Date
from wtyd.durations import Duration
from wtyd.engines.options import ForecastOptions
from wtyd.errors import WtydError, warn
from wtyd.predict import value
from wtyd.predict.business.cohorts import whole_periods
from wtyd.predict.business.forecast import PeriodForecast
from wtyd.predict.business.periods import ForecastPeriods, describe_coarseness
from wtyd.predict.business.splits import COHORTS, CUSTOMER, ByCohort, ByCovariate, Split
from wtyd.predict.calendar import assumptions, with_calendar
from wtyd.predict.customers.answers import answer_table
from wtyd.predict.customers.cache import scorer_of
from wtyd.predict.customers.doubts import Doubts
from wtyd.predict.customers.draws import draw_table
from wtyd.predict.customers.timeline import alive_over_time
from wtyd.predict.fitted import Fitted
from wtyd.predict.holes import with_holes_of
from wtyd.predict.summary_tables import require_poisson

if TYPE_CHECKING:
    from wtyd.evaluation.summary import Evaluation

Log: TypeAlias = pd.DataFrame | pa.Table | str | os.PathLike[str]
Orders: TypeAlias = Log | Sequence[Log]

MOST_DRAWN_ROWS = 200_000_000  # about 8 GB


@contextmanager
def open_scored(
    fitted: Fitted,
    orders: Orders,
    data: Mapping[str, Any],
    calendar: Log | None = None,
    split: str | None = None,
    **dates: Date | None,
) -> Iterator["ScoredBase"]:
    """`data` replaces the reading settings of training, and `calendar` its events.

    `dates` are `as_of`, or a holdout's `cutoff` and `end`. A `split` that names a column is read too.
    """
    given = {key.removeprefix("data."): each for key, each in {**data.get("data", {}), **data}.items() if key != "data"}
    known = (None, *COHORTS, *CUSTOMER, *(each.name for each in fitted.coding.covariates))
    settings = fitted.log_settings(given, () if split in known else (str(split),))
    fitted = with_calendar(fitted, calendar, settings)
    with ExitStack() as stack:
        try:
            opened = open_base(orders, settings, dates, bg_bb_period=fitted.bg_bb_period, trained=vars(fitted.record))
            base = stack.enter_context(opened)
        except WtydError as error:
            if split in known or repr(split) not in str(error):
                raise
            raise WtydError(str(error).replace("data.covariates", "split to cohort or customer, or")) from None
        fitted, holes = with_holes_of(fitted, base)
        base.warnings = [*base.warnings, *holes]
        stack.callback(fitted.engine.release_memory)
        warn(base.warnings)
        yield ScoredBase(fitted, base)


@dataclass(frozen=True)
class ScoredBase:
    fitted: Fitted
    base: CustomerBase

    def dated(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs["as_of"] = self.base.as_of
        return frame

    def customers(self, doubts: Doubts | None = None) -> Iterator[Customers]:
        """The base's blocks. Once they have all been read, it warns of whatever the model could not make use of."""
        doubts, known = doubts or Doubts(self.fitted), 0
        for customers in self.base.blocks():
            doubts.add(customers)
            known += len(customers)
            yield customers
        warn(doubts.warnings())
        if late := self.base.rows - known:
            warn([f"{late:,} customers first bought after {self.base.as_of}, and are left out."])

    def tables(self, options: ForecastOptions) -> Iterator[pa.Table]:
        """The customer table, a block at a time."""
        self._require_enough(options.variational)
        fitted, window, options = self.fitted, self.base.window, value.for_value(self.fitted, options)
        scorer, doubts = scorer_of(fitted, options), Doubts(fitted)
        for customers in self.customers(doubts):
            scores = scorer(histories := customers.histories(fitted.coding))
            doubts.add_scores(scores, options)
            yield answer_table(fitted, customers, histories, scores, options)
        warn(assumptions(fitted, window, options.horizon) + describe_coarseness(fitted, window, options.horizon))

    def draws(self, draws: int, seed: int, variational: bool) -> Iterator[pa.Table]:
        """Posterior draws, a block of customers at a time."""
        self._require_enough(variational)
        if self.base.rows * draws > MOST_DRAWN_ROWS:
            raise WtydError(
                f"{draws:,} draws for each of {self.base.rows:,} customers would be over {MOST_DRAWN_ROWS:,} rows. "
                "Ask for fewer draws, or give the orders of fewer customers."
            )
        rng = np.random.default_rng(seed)
        for customers in self.customers():
            yield draw_table(self.fitted, customers, draws, rng, variational)

    def forecast(
        self, options: ForecastOptions, by: str, new_customers: bool | Plan, split: str | None
    ) -> Iterator[pd.DataFrame]:
        """The forecast's rows: all at once, or some customers at a time."""
        self._require_enough(options.variational)
        window = self.base.window
        periods = ForecastPeriods.of(self.fitted, window, options.horizon, by)
        has_plan = not (new_customers is None or isinstance(new_customers, bool | np.bool_))
        if split is not None or has_plan or new_customers:
            self._require_dates()
        new: Acquisitions | bool
        if has_plan:
            closed, (days,), _ = whole_periods(self.fitted, window, periods.ends[-1:])
            new = read_plan(new_customers, closed, days)
        else:
            new = bool(new_customers)

        warn(assumptions(self.fitted, window, options.horizon))
        warn(describe_coarseness(self.fitted, window, options.horizon, by))
        forecast = PeriodForecast(self.fitted, window, options, periods)
        if split in CUSTOMER:
            if new:
                raise WtydError("New customers have no ids to split by. Split by cohort, or leave new customers out.")
            yield from forecast.of_customers(self.customers())
            return
        table, cautions = forecast.of_segments(self.customers(), self._split(split), new)
        warn(cautions)
        yield table

    def alive_over_time(self, customer_id: object) -> pd.DataFrame:
        self._require_dates()
        variational = self.fitted.forecast_options().variational
        for block in self.base.blocks():
            if (chosen := is_id(block.ids, customer_id)).any():
                return self.dated(alive_over_time(self.fitted, [block[chosen]], variational)[0])
        raise WtydError(f"Customer {customer_id} has no purchase in the log by that date. Check the id.")

    def evaluate(self) -> dict[str, Any]:
        """The holdout's figures alone: one pass at its length, whatever horizon the model was trained with."""
        with warnings.catch_warnings():  # some dependencies add filters as they load
            from wtyd.evaluation.assessment import assess
        if not (days := self.base.window.holdout):
            nothing = "No whole period" if self.fitted.bg_bb_period else "Nothing"
            raise WtydError(f"{nothing} lies between cutoff={self.base.as_of} and the end. Choose an earlier cutoff.")
        options = replace(self.fitted.forecast_options(), horizon=days)
        summary = assess(self.fitted, self.base.blocks(), options, self.base.rows).summary
        warn(summary["warnings"])
        return summary["holdout"] | {
            "customers": summary["customers"],
            "customers_after_cutoff": self.base.rows - summary["customers"],
            "log_likelihood": summary["log_likelihood"],
        }

    def summarize(self, horizon: Duration | None) -> "Evaluation":
        self._require_dates()
        with warnings.catch_warnings():
            from wtyd.evaluation.summary import summarize
        options = self.fitted.forecast_options(self.base.window.holdout, horizon=horizon)
        evaluation = summarize(self.fitted, self.base, options)
        warn(evaluation.base.summary["warnings"])
        return evaluation

    def report(self, path: str | os.PathLike[str], horizon: Duration | None) -> None:
        with warnings.catch_warnings():
            from wtyd.report import write_report
        write_report(self.summarize(horizon), Path(path))

    def _split(self, name: str | None) -> Split:
        if name is None:
            return Split()
        if name in COHORTS:
            return ByCohort(COHORTS[name])
        if changing := self.base.reading.get("changing", {}).get(name):
            changes = f"{name!r} changes from order to order for {changing:,} customers"
            warn([f"{changes}. All of a customer's forecast is counted under the value of their first order."])
        return ByCovariate(str(name), self.base.blocks(ids=False))

    def _require_enough(self, variational: bool) -> None:
        """A summary table is enough for some models only."""
        if not self.base.has_purchase_dates and self.fitted.has_renewal_process:
            require_poisson(self.fitted.config, self.fitted.population.renewal.memoryless, variational)

    def _require_dates(self) -> None:
        if self.fitted.renewal_engine and not self.base.has_purchase_dates:
            raise WtydError(
                "That needs each purchase's date, which a table of frequency and recency lacks. Give the log."
            )
