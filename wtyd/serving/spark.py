"""Scoring on Spark's executors. Given the model and the dates of the whole log, customers are independent."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from wtyd.data.base import CustomerBase, LogBase, SummaryBase
from wtyd.data.covariates import describe_unseen
from wtyd.data.present import scoring_settings, scoring_window
from wtyd.data.settings import LogSettings, given_settings
from wtyd.data.spark.frame import Batches, Frame
from wtyd.data.spark.log import regrouped
from wtyd.data.store.file import Store
from wtyd.data.tables.opportunities import cut_into_periods
from wtyd.data.window import Date, Window
from wtyd.engines.options import ForecastOptions
from wtyd.errors import WtydWarning, warn
from wtyd.inference.parallel import one_thread
from wtyd.predict.business.periods import describe_coarseness
from wtyd.predict.calendar import assumptions, with_calendar
from wtyd.predict.fitted import Fitted
from wtyd.predict.holes import with_holes_of
from wtyd.serving.devices import Device, on_device
from wtyd.serving.scored_base import Log, ScoredBase


def predict(
    fitted: Fitted,
    orders: DataFrame,
    options: ForecastOptions,
    data: Mapping[str, Any],
    *,
    as_of: Date | None,
    since: Date | None,
    calendar: Log | None,
    device: Device,
) -> DataFrame:
    """The log is surveyed now, and bad input is refused now. The scores are computed when Spark is asked for them."""
    record, coding = vars(fitted.record), fitted.coding
    settings = scoring_settings(fitted.log_settings(given_settings(data)), record, is_dated=as_of is not None)
    fitted = with_calendar(on_device(fitted, "cpu"), calendar, settings)

    def unseen_categories(store: Store) -> set[tuple[str, str]]:
        blocks = LogBase(store, Window(store.last_time, store.last_time)).blocks(ids=False) if coding.covariates else ()
        return {pair for block in blocks for pair in coding.unseen(block.covariate_table())}

    frame, log, unseen = regrouped(Frame.of(orders, settings.timezone), settings, unseen_categories)
    with log.open_example() as store:
        window = scoring_window(store, settings, record, as_of)
        base = _base(fitted, store, window)
        fitted, holes = with_holes_of(fitted, base)
        warn([*store.warnings, *holes, *describe_unseen(unseen)])
        if late := store.arrivals.rows - store.arrivals.up_to(window.cutoff):
            warn([f"{late:,} customers first bought after {base.as_of}, and are left out."])
        warn(assumptions(fitted, window, options.horizon) + describe_coarseness(fitted, window, options.horizon))
        (example,) = _scores(fitted, base, settings, options, since)

    def score(batches: Batches) -> Iterator[pa.Table]:
        with log.open_part(batches) as store:
            if store and any(len(block) for block in LogBase(store, window).blocks(ids=False)):
                yield from _scores(on_device(fitted, device), _base(fitted, store, window), settings, options, since)

    return frame.mapped(score, example.schema)


def _base(fitted: Fitted, store: Store, window: Window) -> CustomerBase:
    if period := fitted.bg_bb_period:
        base = SummaryBase(cut_into_periods(store, window, period))
        base.require_whole_periods()
        return base
    return LogBase(store, window)


def _scores(
    fitted: Fitted, base: CustomerBase, settings: LogSettings, options: ForecastOptions, since: Date | None
) -> Iterator[pa.Table]:
    """On one thread, since Spark runs a task on each core. What some customers suggest is no warning about all."""
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", WtydWarning)
        try:
            yield from ScoredBase(fitted, base, settings).tables(options, since)
        finally:
            fitted.engine.release_memory()
