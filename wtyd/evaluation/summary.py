"""Everything that is said about one model and one log: the content of summary.json and of the report."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from wtyd.data.base import CustomerBase
from wtyd.data.customers import Customers
from wtyd.data.sampling import thin
from wtyd.durations import YEAR
from wtyd.engines.options import ForecastOptions
from wtyd.engines.renewal.lifetime_purchases import lifetime_purchases
from wtyd.evaluation.additions import describe_additions
from wtyd.evaluation.assessment import SAMPLE, Assessment, assess
from wtyd.evaluation.backtest.latest import backtest_latest
from wtyd.inference.parallel import ProcessGroup
from wtyd.predict.business.last_year import LastYear
from wtyd.predict.business.layout import Layout
from wtyd.predict.business.newcomer_value import newcomer_value
from wtyd.predict.business.periods import ForecastPeriods
from wtyd.predict.customers.scoring import this_process
from wtyd.predict.fitted import Fitted
from wtyd.predict.holes import describe_unforeseen_holes
from wtyd.predict.uncertainty.parameters import effects, parameter_intervals

BACKTEST_CUSTOMERS = 10_000
MOST_LAID_OUT = 2**17  # customers; in a larger base, a sample shares the totals out over the report's periods
LONGEST_BY_MONTH = 3 * YEAR
_RECORDED = (
    "converged",
    "steps",
    "best_step",
    "skipped_steps",
    "cold_start",
    "inference_gap",
    "inference",
    "backtests",
    "model_error",
    "fitted_customers",
)


@dataclass(frozen=True)
class Evaluation:
    fitted: Fitted
    summary: dict[str, Any]
    base: Assessment
    backtest: Assessment | None
    """Stands in for the holdout where the log has none."""
    last_year: dict[str, np.ndarray]
    """For the report: the `last_year_` columns of the forecast by quarter."""


def summarize(
    fitted: Fitted,
    base: CustomerBase,
    options: ForecastOptions,
    processes: ProcessGroup | None = None,
    write: Callable[[pa.Table], None] | None = None,
    for_report: bool = True,
) -> Evaluation:
    """Score everyone. `write` gets the customer table, a block at a time."""
    processes, window = processes or this_process(fitted), base.window
    layout = None
    if for_report and base.has_purchase_dates and base.rows <= MOST_LAID_OUT:
        by = "month" if options.horizon <= LONGEST_BY_MONTH else "year"
        layout = Layout(fitted, window, options, ForecastPeriods.of(fitted, window, options.horizon, by).ends)
    blocks, last_year = base.blocks(), None
    if for_report and base.has_purchase_dates and options.horizon <= LONGEST_BY_MONTH:
        last_year = LastYear(fitted, window, ForecastPeriods.of(fitted, window, options.horizon, "quarter"), "quarter")
        blocks = last_year.watch(blocks)
    score_everyone = partial(assess, fitted, blocks, options, base.rows, processes, write, layout)
    if for_report and base.has_purchase_dates and not window.holdout:
        everyone, backtest = _with_backtest(score_everyone, fitted, base, options, processes)
    else:
        everyone, backtest = score_everyone(), None

    record = fitted.record.to_plain()
    warnings = [
        *base.warnings,
        *fitted.record.warnings,
        *describe_unforeseen_holes(fitted, base),
        *everyone.summary["warnings"],
    ]
    summary = {
        "engine": fitted.engine.name,
        "model": fitted.part_names(),
        "parameters": fitted.parameters,
        "parameter_intervals": parameter_intervals(fitted),
        "additions": describe_additions(fitted),
        "effects": effects(fitted),
        "spend": fitted.spend and fitted.spend.summary(),
        "lifetime_purchases": _lifetime_purchases(fitted),
        "mean_regularity": fitted.population.mean_regularity() if fitted.has_renewal_process else None,
        "rounding_corrected": fitted.periods is not None,
        **{key: record[key] for key in _RECORDED},
        **everyone.summary,
        "new_customer": newcomer_value(fitted, everyone.arrivals.sample, options, processes),
        "backtest": backtest and backtest.summary["holdout"] | {"customers": backtest.summary["customers"]},
        "customers_after_cutoff": max(base.rows - everyone.summary["customers"], 0),
        "data": {
            "first": None if base.first_time is None else window.show(base.first_time),
            "cutoff": base.as_of,
            "end": base.as_of and window.show(window.end),
            "fingerprint": everyone.fingerprint,
            "reading": base.reading,
        },
        "warnings": list(dict.fromkeys(warnings)),
    }
    return Evaluation(fitted, summary, everyone, backtest, last_year.columns() if last_year else {})


def _with_backtest(
    score_everyone: Callable[[], Assessment],
    fitted: Fitted,
    base: CustomerBase,
    options: ForecastOptions,
    processes: ProcessGroup,
) -> tuple[Assessment, Assessment | None]:
    """A small base is its own sample, so its backtest need not wait, and takes a core that scoring leaves idle."""

    def backtest(sample: Customers) -> Assessment | None:
        return backtest_latest(fitted, thin(sample, BACKTEST_CUSTOMERS), options, processes)

    if base.rows > SAMPLE:
        everyone = score_everyone()
        return everyone, backtest(everyone.sample)
    with processes.in_background(partial(backtest, Customers.concatenate(list(base.blocks())))) as backtested:
        return score_everyone(), backtested()


def _lifetime_purchases(fitted: Fitted) -> dict[str, float | str] | None:
    if not fitted.has_renewal_process:
        return None
    counts = lifetime_purchases(fitted.population)
    # JSON has no infinity, and a null would read as "unknown".
    return {name: count if math.isfinite(count) else "infinite" for name, count in counts.items()}
