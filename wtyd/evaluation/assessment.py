"""One pass over the whole base: score everyone, and keep the totals and a sample."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from wtyd.data.covariates import describe_unseen
from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.sampling import thin
from wtyd.data.threads import map_ahead
from wtyd.engines.options import ForecastOptions
from wtyd.evaluation.holdout import Holdout, Outcome
from wtyd.evaluation.totals import Totals
from wtyd.inference.parallel import Columns, ProcessGroup, one_thread
from wtyd.predict.calendar import assumptions
from wtyd.predict.customers.cache import scorer_of
from wtyd.predict.customers.scoring import describe_unresolved, this_process
from wtyd.predict.customers.table import customer_table
from wtyd.predict.fitted import Fitted
from wtyd.predict.uncertainty.totals import model_error, parameter_error, total_interval
from wtyd.predict.value import for_value, revenue_variance

SAMPLE = 25_000
TYPICAL = 500  # customers on whom the parameters' errors are carried through to the total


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
    arrivals: pd.Series
    """The same for first purchases."""
    fingerprint: str
    """Equal for two runs that scored the same histories against the same holdout."""


def assess(
    fitted: Fitted,
    blocks: Iterable[Customers],
    options: ForecastOptions,
    at_most: int,
    processes: ProcessGroup | None = None,
    write: Callable[[pa.Table], None] | None = None,
) -> Assessment:
    """`at_most` bounds the number of customers in `blocks`; `write` gets each block's table."""
    options, processes = for_value(fitted, options), processes or this_process(fitted)
    running, holdout, unseen = Totals(math.ceil(at_most / SAMPLE)), Holdout(), set[tuple[str, str]]()
    # A large base's blocks overlap on threads, unless ranks or a cache of scores need them in order.
    overlap = processes.size == 1 and processes.threads > 1 and at_most > 4 * SAMPLE and fitted.engine.scores_are_cheap
    share = replace(processes, cores=1) if overlap else processes
    scorer = scorer_of(fitted, options, share)

    def work(customers: Customers) -> tuple[Customers, Histories, Columns, pa.Table, Outcome | None]:
        past = customers.histories(fitted.coding)
        scores = scorer(past)
        table = customer_table(fitted, customers, past, scores, options)
        if "expected_spend" in table.column_names:
            spend = table["expected_spend"].to_numpy()
            scores["revenue_variance"] = torch.from_numpy(revenue_variance(fitted, customers, scores, spend))
        outcome = Outcome.of(fitted, customers, past, options, share, scores) if customers.window.holdout else None
        return customers, past, scores, table, outcome

    with one_thread():
        results = map_ahead(work, blocks, processes.threads) if overlap else map(work, blocks)
        for customers, past, scores, table, outcome in results:
            if write:
                write(table)
            running.add(customers, past, scores, table)
            unseen |= fitted.coding.unseen(customers.covariate_table())
            if outcome:
                holdout.update(outcome)

    (sample, rows), totals = running.sample(), running.totals
    few = _typical(sample, fitted)
    doubt = cache(lambda days: parameter_error(fitted, few, days, processes))

    def bounds(name: str, mean: float, variance: float, days: float) -> dict[str, float]:
        # The backtests' errors hold those of their own parameters.
        error = max(doubt(days), model_error(fitted, days, name == "revenue"))
        low, high = total_interval(mean, variance, options.interval, error)
        return {f"{name}_low": low, f"{name}_high": high}

    forecast = {"horizon": options.horizon, "interval": options.interval, "discount": options.discount}
    summed = ("alive", "active", "purchases", "revenue", "clv", "clv_unlimited")
    forecast |= {"margin": options.margin} | {name: totals[name] for name in summed if name in totals}
    forecast |= bounds("purchases", totals["purchases"], totals["variance"], options.horizon)
    if "revenue" in totals:
        forecast |= bounds("revenue", totals["revenue"], totals["revenue_variance"], options.horizon)
    checked = None
    if days := sample.window.holdout:
        checked = holdout.compute() | {"days": days}
        checked |= bounds("predicted", checked["predicted"], checked.pop("variance"), days)
    summary = {
        "customers": totals["customers"],
        "repeat_customers": totals["repeat_customers"],
        "log_likelihood": totals["log_likelihood"] / totals["customers"],
        "forecast": forecast,
        "holdout": checked,
        "unresolved": int(totals["unresolved"]),
        "warnings": describe_unseen(unseen)
        + describe_unresolved(totals["unresolved"])
        + _cautions(fitted, sample, options),
    }
    return Assessment(
        fitted, options, summary, sample, rows, running.best(), running.daily, running.arrivals, running.fingerprint()
    )


def _typical(sample: Customers, fitted: Fitted) -> Histories:
    """A few customers, evenly spread. A summary table's rows come up as often as their weights say."""
    if sample.weights is None:
        return thin(sample, TYPICAL).histories(fitted.coding)
    ends = sample.weights.cumsum()
    rows = np.searchsorted(ends, (np.arange(TYPICAL) + 0.5) * ends[-1] / TYPICAL)
    return sample.histories(fitted.coding)[torch.from_numpy(rows)]


def _cautions(fitted: Fitted, sample: Customers, options: ForecastOptions) -> list[str]:
    window, cautions = sample.window, assumptions(fitted, sample.window, options.horizon)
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
