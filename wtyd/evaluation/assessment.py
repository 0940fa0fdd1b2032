"""One pass over the whole base: score everyone, and keep the totals and a sample."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import pandas as pd
import pyarrow as pa
import torch

from wtyd.data.covariates import describe_unseen
from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.sampling import thin
from wtyd.data.threads import map_ahead
from wtyd.evaluation.holdout import Holdout
from wtyd.evaluation.totals import Totals
from wtyd.inference.parallel import Columns, World, one_thread
from wtyd.predict.cache import scorer_of
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.planning import assumptions
from wtyd.predict.scoring import describe_unresolved, score
from wtyd.predict.table import customer_table
from wtyd.predict.uncertainty import model_error, relative_variance_of_total, total_interval
from wtyd.predict.value import expected_spend, for_value, revenue_variance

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
    arrivals: pd.Series
    """The same for first purchases."""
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
    options = for_value(fitted, options)
    world, running, holdout = world or World(), Totals(math.ceil(at_most / SAMPLE)), Holdout()
    # A large base's blocks overlap on threads, unless ranks or a cache need them in order.
    threads = world.cores if world.size == 1 and at_most > 4 * SAMPLE and fitted.network.population.periods else 1
    share = replace(world, cores=1) if threads > 1 else world
    scorer, unseen = scorer_of(fitted.network, options, share), set[tuple[str, str]]()

    def work(customers: Customers) -> tuple[Customers, Histories, Columns, pa.Table, tuple[Any, ...] | None]:
        past, held_out = customers.histories(fitted.coding), customers.window.holdout
        scores = scorer(past)
        table = customer_table(fitted, customers, past, scores, options)
        spend = table["expected_spend"].to_numpy().copy() if "clv" in table.column_names else None
        if spend is not None:
            scores["revenue_variance"] = torch.from_numpy(revenue_variance(fitted, customers, scores, spend))
        if not held_out:
            return customers, past, scores, table, None
        over, later = for_value(fitted, replace(options, horizon=held_out, period_ends=())), scores
        if held_out != options.horizon:
            later = score(fitted.network, past, over, share)
            spend = expected_spend(fitted, customers, later, over)
        whole = customers.histories(fitted.coding, until=customers.window.end)
        exact = share.map(lambda some: {"log": fitted.network.log_likelihood(some)}, whole)["log"]
        return customers, past, scores, table, (later, exact - scores["log_likelihood"], spend)

    with one_thread():
        for customers, past, scores, table, outcome in (
            map_ahead(work, blocks, threads) if threads > 1 else map(work, blocks)
        ):
            if write:
                write(table)
            running.add(customers, past, scores, table)
            unseen |= fitted.coding.unseen(customers.covariate_table())
            if outcome:
                holdout.update(customers, past, *outcome)

    (sample, rows), totals = running.sample(), running.totals
    few = thin(sample, 500).histories(fitted.coding)
    doubt = cache(lambda days: relative_variance_of_total(fitted, few, days, world))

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


def _cautions(fitted: Fitted, sample: Customers, options: ForecastOptions) -> list[str]:
    window, cautions = sample.window, assumptions(fitted, sample.window, options.horizon)
    if options.horizon > 2 * (seen := window.cutoff - sample.first_time.min()):
        cautions.append(
            f"The horizon of {options.horizon:.0f} days is over twice the {seen:.0f} days of history, so most of "
            "the forecast is extrapolation. Prefer a shorter horizon."
        )
    if window.holdout and window.cutoff < (trained_to := fitted.record.get("cutoff", -math.inf)):
        cautions.append(
            f"The model was trained up to {window.show(trained_to)}. If that was on this log, it has seen part of "
            f"the holdout: for a fair test, train with data.cutoff={window.show(window.cutoff)}."
        )
    return cautions
