"""One pass over the whole base: score everyone, and keep the totals and a sample."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import pandas as pd
import pyarrow as pa
import torch

from wtyd.data.covariates import describe_unseen
from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.sampling import thin
from wtyd.evaluation.holdout import Holdout
from wtyd.evaluation.totals import Totals
from wtyd.inference.parallel import Columns, World
from wtyd.predict.cache import ScoreCache
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.scoring import score
from wtyd.predict.table import customer_table, expected_spend
from wtyd.predict.uncertainty import relative_variance_of_total, total_interval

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
    """Everyone's repeat purchases up to the calendar's end, by whole day since 1970."""
    fingerprint: str
    """Equal for two runs that scored the same histories against the same holdout."""


def assess(
    fitted: Fitted,
    blocks: Iterable[Customers],
    options: ForecastOptions,
    at_most: int,
    world: World | None = None,
    write: Callable[[pa.Table], None] | None = None,
) -> Assessment:
    """`at_most` bounds the number of customers in `blocks`; `write` gets each block's table."""
    world, running, holdout = world or World(), Totals(math.ceil(at_most / SAMPLE)), Holdout()
    scorer = ScoreCache(partial(score, fitted.network, options=options, world=world))
    unseen: set[tuple[str, str]] = set()
    for customers in blocks:
        past, held_out = customers.histories(fitted.coding), customers.calendar.holdout
        scores = scorer(past)
        table = customer_table(fitted, customers, past, scores, options)
        if write:
            write(table)
        running.add(customers, past, scores, table)
        unseen |= fitted.coding.unseen(customers.covariate_table())
        if held_out:
            if held_out != options.horizon:
                scores = score(fitted.network, past, replace(options, horizon=held_out), world)
            density = _log_predictive(fitted, customers, scores, options, world)
            holdout.update(customers, past, scores, density, expected_spend(fitted, customers))

    (sample, rows), totals = running.sample(), running.totals
    few = thin(sample, 500).histories(fitted.coding)
    doubt = cache(lambda days: relative_variance_of_total(fitted, few, days, world))

    def bounds(name: str, mean: float, variance: float, days: float) -> dict[str, float]:
        low, high = total_interval(mean, variance + doubt(days) * mean**2, options.interval)
        return {f"{name}_low": low, f"{name}_high": high}

    forecast = {"horizon": options.horizon, "interval": options.interval, "discount": options.discount}
    forecast |= {name: totals[name] for name in ("alive", "active", "purchases", "revenue", "clv") if name in totals}
    forecast |= bounds("purchases", totals["purchases"], totals["variance"], options.horizon)
    checked = None
    if days := sample.calendar.holdout:
        checked = holdout.compute() | {"days": days}
        checked |= bounds("predicted", checked["predicted"], checked.pop("variance"), days)
    summary = {
        "customers": totals["customers"],
        "repeat_customers": totals["repeat_customers"],
        "log_likelihood": totals["log_likelihood"] / totals["customers"],
        "forecast": forecast,
        "holdout": checked,
        "warnings": describe_unseen(unseen) + _cautions(fitted, sample, options),
    }
    return Assessment(fitted, options, summary, sample, rows, running.best(), running.daily, running.fingerprint())


def _cautions(fitted: Fitted, sample: Customers, options: ForecastOptions) -> list[str]:
    calendar, cautions = sample.calendar, []
    if options.horizon > 2 * (seen := calendar.cutoff - sample.first_time.min()):
        cautions.append(
            f"The horizon of {options.horizon:.0f} days is over twice the {seen:.0f} days of history, so most of "
            "the forecast is extrapolation. Prefer a shorter horizon."
        )
    if calendar.holdout and calendar.cutoff < (trained_to := fitted.record.get("cutoff", -math.inf)):
        cautions.append(
            f"The model was trained up to {calendar.show(trained_to)}. If that was on this log, it has seen part of "
            f"the holdout: for a fair test, train with data.cutoff={calendar.show(calendar.cutoff)}."
        )
    return cautions


def _log_predictive(
    fitted: Fitted, customers: Customers, scores: Columns, options: ForecastOptions, world: World
) -> torch.Tensor:
    network, calendar = fitted.network, customers.calendar

    def work(whole: Histories) -> Columns:
        if not options.variational:
            return {"log": network.log_likelihood(whole)}
        return {"log": network.log_predictive(whole.until(whole.total_time - calendar.holdout), whole, True)}

    result = world.map(work, customers.histories(fitted.coding, until=calendar.end))["log"]
    return result if options.variational else result - scores["log_likelihood"]
