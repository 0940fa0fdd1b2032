"""A fitted model with a customer base open before it: the work behind both `Model`'s methods and the commands."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.data.base import CustomerBase, LogBase, open_base
from wtyd.data.customers import Customers
from wtyd.data.reader.ids import is_id
from wtyd.data.settings import LogSettings, given_settings
from wtyd.data.tables.plan import Acquisitions, Plan, read_plan
from wtyd.data.window import Date, Window
from wtyd.durations import YEAR, Duration
from wtyd.engines.options import ForecastOptions
from wtyd.errors import WtydError, warn
from wtyd.predict import value
from wtyd.predict.business.cohorts import whole_periods
from wtyd.predict.business.forecast import PeriodForecast
from wtyd.predict.business.last_year import LastYear
from wtyd.predict.business.periods import ForecastPeriods, describe_coarseness
from wtyd.predict.business.splits import COHORTS, CUSTOMER, ByCohort, ByCovariate, Split
from wtyd.predict.calendar import assumptions, with_calendar
from wtyd.predict.customers.answers import answer_table, with_earlier
from wtyd.predict.customers.cache import scorer_of
from wtyd.predict.customers.counts import count_probabilities
from wtyd.predict.customers.doubts import Doubts
from wtyd.predict.customers.draws import draw_table
from wtyd.predict.customers.explanation import Explanation, explain
from wtyd.predict.customers.timeline import alive_over_time
from wtyd.predict.fitted import Fitted
from wtyd.predict.holes import with_holes_of
from wtyd.predict.staleness import StalenessCheck
from wtyd.predict.summary_tables import require_poisson

if TYPE_CHECKING:
    from wtyd.evaluation.summary import Evaluation

Log: TypeAlias = pd.DataFrame | pa.Table | str | os.PathLike[str]
Orders: TypeAlias = Log | Sequence[Log]

MOST_DRAWN_ROWS = 200_000_000  # about 8 GB
MOST_CHANCES = 10**9  # cells of `count_probabilities`, which is as much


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
    known = (None, *COHORTS, *CUSTOMER, *(each.name for each in fitted.coding.covariates))
    settings = fitted.log_settings(given_settings(data), () if split in known else (str(split),))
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
        yield ScoredBase(fitted, base, settings)


@dataclass(frozen=True)
class ScoredBase:
    fitted: Fitted
    base: CustomerBase
    settings: LogSettings
    attrs: dict[str, Any] = field(default_factory=dict)
    """What a call has found out beside its table."""

    def dated(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs |= {"as_of": self.base.as_of, **self.attrs}
        return frame

    def customers(self, doubts: Doubts | None = None, staleness: bool = False) -> Iterator[Customers]:
        """The base's blocks. Once they have all been read, it warns of whatever the model could not make use of.

        With `staleness`, a model that was trained long ago is also checked against what has come since.
        """
        doubts, known = doubts or Doubts(self.fitted), 0
        check = StalenessCheck(self.fitted, self.base) if staleness else None
        for customers in self.base.blocks():
            doubts.add(customers)
            known += len(customers)
            if check:
                check.add(customers)
            yield customers
        warn(doubts.warnings())
        if late := self.base.rows - known:
            warn([f"{late:,} customers first bought after {self.base.as_of}, and are left out."])
        if check and (result := check.result()):
            self.attrs["since_training"] = result
            if result["refit"]:
                warn([result["sentence"]])
            else:
                self.base.notes = [*self.base.notes, result["sentence"]]

    def tables(self, options: ForecastOptions, since: Date | None = None) -> Iterator[pa.Table]:
        """The customer table, a block at a time. `since` adds some of its columns as they were on that date."""
        self._require_enough(options.variational)
        fitted, window, options = self.fitted, self.base.window, value.for_value(self.fitted, options)
        scorer, doubts = scorer_of(fitted, options), Doubts(fitted)
        if (then := None if since is None else self._seen_on(since, "since")) and then.cutoff >= window.cutoff:
            raise WtydError(
                f"since={since} is not before {self.base.as_of}, the day of the scores. Choose an earlier date."
            )
        for customers in self.customers(doubts, staleness=True):
            scores = scorer(histories := customers.histories(fitted.coding))
            doubts.add_scores(scores, options)
            table = answer_table(fitted, customers, histories, scores, options)
            if then:
                earlier = table[:0]
                if len(known := customers.seen_from(then)):
                    past = known.histories(fitted.coding)
                    earlier = answer_table(fitted, known, past, scorer(past), options)
                table = with_earlier(table, earlier, customers.first_time <= then.cutoff)
            yield table
        self._warn_of_horizon(options.horizon)

    def count_tables(self, options: ForecastOptions, most: int) -> Iterator[pa.Table]:
        """Each customer's chance of each number of purchases, a block of customers at a time."""
        self._require_enough(options.variational)
        if self.base.rows * most > MOST_CHANCES:
            raise WtydError(f"most={most} is too many columns for {self.base.rows:,} customers. Choose a smaller one.")
        for customers in self.customers():
            chances = count_probabilities(self.fitted, customers.histories(self.fitted.coding), options, most)
            yield pa.table([customers.ids, *chances.T], ["customer_id", *map(str, range(most + 1))])
        self._warn_of_horizon(options.horizon)

    def explain(self, customer_id: object, options: ForecastOptions) -> Explanation:
        customer, doubts = self._customer(customer_id), Doubts(self.fitted)
        doubts.add(customer)
        warn(doubts.warnings())
        self._warn_of_horizon(options.horizon)
        return explain(self.fitted, customer, options)

    def forecast_options(self, horizon: Duration | None, until: Date | None, interval: float | None) -> ForecastOptions:
        """For a forecast that has a length, or a last day."""
        if until is not None:
            if horizon is not None:
                raise WtydError(f"horizon={horizon} and until={until} both say where the forecast ends. Give only one.")
            if (days := round(self._seen_on(until, "until").cutoff - self.base.window.cutoff, 6)) <= 0:
                raise WtydError(
                    f"until={until} is not after {self.base.as_of}, where the forecast starts. Choose a later date."
                )
            if days > 1000 * YEAR:
                raise WtydError(f"until={until} is over 1,000 years ahead. Choose an earlier date.")
            horizon = f"{days}d"
        return self.fitted.forecast_options(horizon=horizon, interval=interval)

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

        self._warn_of_horizon(options.horizon, by)
        forecast = PeriodForecast(self.fitted, window, options, periods)
        if split in CUSTOMER:
            if new:
                raise WtydError("New customers have no ids to split by. Split by cohort, or leave new customers out.")
            yield from forecast.of_customers(self.customers(staleness=True))
            return
        last_year = LastYear(self.fitted, window, periods, by) if self.base.has_purchase_dates else None
        table, cautions = forecast.of_segments(self.customers(staleness=True), self._split(split), new, last_year)
        warn(cautions)
        yield table

    def alive_over_time(self, customer_id: object) -> pd.DataFrame:
        variational = self.fitted.forecast_options().variational
        return self.dated(alive_over_time(self.fitted, [self._customer(customer_id)], variational)[0])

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
        verdict = summary["holdout"].pop("verdict")  # it comes last
        return summary["holdout"] | {
            "customers": summary["customers"],
            "customers_after_cutoff": self.base.rows - summary["customers"],
            "log_likelihood": summary["log_likelihood"],
            "verdict": verdict,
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

    def _customer(self, customer_id: object) -> Customers:
        self._require_dates()
        for block in self.base.blocks():
            if (chosen := is_id(block.ids, customer_id)).any():
                return block[chosen]
        raise WtydError(f"Customer {customer_id} has no purchase in the log by {self.base.as_of}. Check the id.")

    def _seen_on(self, date: Date, name: str) -> Window:
        if not isinstance(self.base, LogBase):
            raise WtydError(f"{name} needs an order log, and a model other than the BG/BB. Remove it.")
        return Window.as_of(self.base.store, self.settings, date, name)

    def _warn_of_horizon(self, horizon: float, by: str = "total") -> None:
        window = self.base.window
        warn(assumptions(self.fitted, window, horizon) + describe_coarseness(self.fitted, window, horizon, by))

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
