"""One pass over the whole base: score everyone, and keep the totals and a sample."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.threads import map_ahead
from wtyd.engines.options import ForecastOptions
from wtyd.evaluation.gains import RANKINGS, TOP_TENTH, Gains
from wtyd.evaluation.holdout import Holdout, Outcome
from wtyd.evaluation.totals import Totals
from wtyd.evaluation.verdict import verdict
from wtyd.inference.parallel import Columns, ProcessGroup, one_thread
from wtyd.predict.business.acquisition import Arrivals
from wtyd.predict.business.layout import Layout
from wtyd.predict.business.periods import describe_coarseness
from wtyd.predict.calendar import assumptions
from wtyd.predict.customers.answers import answer_table
from wtyd.predict.customers.cache import scorer_of
from wtyd.predict.customers.doubts import Doubts
from wtyd.predict.customers.scoring import this_process
from wtyd.predict.fitted import Fitted
from wtyd.predict.uncertainty.totals import TotalIntervals
from wtyd.predict.value import for_value, revenue_variance, spend_shape

SAMPLE = 25_000


@dataclass(frozen=True)
class Assessment:
    fitted: Fitted
    options: ForecastOptions
    summary: dict[str, Any]
    """`customers`, `log_likelihood`, `forecast`, `holdout` (None without one) and `warnings`, over everyone."""
    sample: Customers
    """At most 25,000 customers, evenly spread; everyone in a smaller base."""
    scores: pd.DataFrame
    """The sample's rows of the customer table."""
    best: pd.DataFrame
    """The rows of the ten customers with the highest value, or with the most purchases to come."""
    daily: pd.Series
    """Everyone's repeat purchases up to the window's end, by whole day since 1970."""
    arrivals: Arrivals
    """What a forecast of new customers needs."""
    totals: dict[str, float]
    """Everyone's `purchases` and any `revenue`, with their variances."""
    intervals: TotalIntervals
    by_period: pd.DataFrame | None
    """Everyone's `purchases` and any `revenue` in the periods of a layout, by their ends in days after the cutoff."""
    gains: dict[str, np.ndarray]
    """The holdout's gains curve for each way of ranking customers, if it has amounts."""
    fingerprint: str
    """Equal for two runs that scored the same histories against the same holdout."""


def assess(
    fitted: Fitted,
    blocks: Iterable[Customers],
    options: ForecastOptions,
    at_most: int,
    processes: ProcessGroup | None = None,
    write: Callable[[pa.Table], None] | None = None,
    layout: Layout | None = None,
) -> Assessment:
    """`at_most` bounds the number of customers in `blocks`; `write` gets each block's table."""
    options, processes = for_value(fitted, options), processes or this_process(fitted)
    running, holdout = Totals(fitted, math.ceil(at_most / SAMPLE)), Holdout()
    arrivals, doubts, gains, by_period = Arrivals(), Doubts(fitted), Gains(at_most), []
    # A large base's blocks overlap on threads, unless ranks or a cache of scores need them in order.
    overlap = processes.size == 1 and processes.threads > 1 and at_most > 4 * SAMPLE and fitted.engine.scores_are_cheap
    share = replace(processes, cores=1) if overlap else processes
    scorer = scorer_of(fitted, layout.options if layout else options, share)

    def work(customers: Customers) -> tuple[Customers, Histories, Columns, pa.Table, Outcome | None]:
        past = customers.histories(fitted.coding)
        scores = scorer(past)
        if layout:
            columns = layout.columns(customers, scores)
            by_period.append(pd.DataFrame({name: each.sum(0) for name, each in columns.items()}, layout.ends))
            scores = layout.for_value(scores)
        table = answer_table(fitted, customers, past, scores, options, outcomes=True)
        if "expected_spend" in table.column_names:
            mean, variance = scores["expected_purchases"].numpy(), scores["variance"].numpy()
            amounts = (table["expected_spend"].to_numpy(), spend_shape(fitted, customers))
            scores["revenue_variance"] = torch.from_numpy(revenue_variance(fitted, mean, variance, *amounts))
        outcome = (
            Outcome.of(fitted, customers, past, options, share, scores, table) if customers.window.holdout else None
        )
        return customers, past, scores, table, outcome

    with one_thread():
        results = map_ahead(work, blocks, processes.threads) if overlap else map(work, blocks)
        for customers, past, scores, table, outcome in results:
            if write:
                write(table)
            running.add(customers, past, scores, table)
            arrivals.add(customers)
            doubts.add(customers)
            doubts.add_scores(scores, options)
            if outcome:
                holdout.update(outcome)
                gains.add(outcome, past)

    (sample, rows), totals = running.sample(), running.totals
    intervals = TotalIntervals.of(fitted, arrivals.sample, options, processes)

    def bounds(name: str, variance: float) -> dict[str, float]:
        low, high = intervals.bounds(totals[name], variance, options.horizon, revenue=name == "revenue")
        return {f"{name}_low": low, f"{name}_high": high}

    forecast = {"horizon": options.horizon, "interval": options.interval, "discount": options.discount}
    summed = ("alive", "active", "purchases", "revenue", "clv", "clv_unlimited")
    forecast |= {"margin": options.margin} | {name: totals[name] for name in summed if name in totals}
    forecast |= bounds("purchases", totals["variance"])
    if "revenue" in totals:
        forecast |= bounds("revenue", totals["revenue_variance"])
    checked: dict[str, Any] | None = None
    curves = gains.curves()
    if days := sample.window.holdout:
        checked = {**holdout.compute(), "days": days}
        own = intervals
        if not math.isclose(days, options.horizon):
            own = TotalIntervals.of(fitted, arrivals.sample, replace(options, horizon=days), processes)
        checked["predicted_low"], checked["predicted_high"] = own.bounds(
            checked["predicted"], checked.pop("variance"), days
        )
        checked |= {RANKINGS[name]: float(curve[TOP_TENTH]) for name, curve in curves.items()}
        checked["verdict"] = verdict(checked)
    summary = {
        "customers": totals["customers"],
        "repeat_customers": totals["repeat_customers"],
        "log_likelihood": totals["log_likelihood"] / totals["customers"],
        "forecast": forecast,
        "segments": running.segments(),
        "holdout": checked,
        "unresolved": int(totals["unresolved"]),
        "warnings": doubts.warnings() + _cautions(fitted, sample, options),
    }
    return Assessment(
        fitted=fitted,
        options=options,
        summary=summary,
        sample=sample,
        scores=rows,
        best=running.best(),
        daily=running.daily,
        arrivals=arrivals,
        totals={
            name: totals[name] for name in ("purchases", "variance", "revenue", "revenue_variance") if name in totals
        },
        intervals=intervals,
        by_period=pd.concat(by_period).groupby(level=0).agg(math.fsum) if by_period else None,
        gains=curves,
        fingerprint=running.fingerprint(),
    )


def _cautions(fitted: Fitted, sample: Customers, options: ForecastOptions) -> list[str]:
    window = sample.window
    cautions = assumptions(fitted, window, options.horizon) + describe_coarseness(fitted, window, options.horizon)
    if options.horizon > 2 * (seen := window.cutoff - sample.first_time.min()):
        cautions.append(
            f"The horizon of {options.horizon:.0f} days is over twice the {seen:.0f} days of history, so most of "
            "the forecast is extrapolation. Prefer a shorter horizon."
        )
    if window.holdout and (trained_to := fitted.record.cutoff) is not None and window.cutoff < trained_to:
        cautions.append(
            f"The model was trained up to {window.show(trained_to)}. If that was on this log, it has seen part of "
            f"the holdout: for a fair test, train with data.cutoff={window.show(window.cutoff)}."
        )
    return cautions
