"""Everything that is said about one model and one log: the content of summary.json and of the report."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from wtyd.data.customers import read_customers
from wtyd.data.sampling import thin
from wtyd.data.store.file import Store
from wtyd.data.window import Window
from wtyd.evaluation.additions import describe_additions
from wtyd.evaluation.assessment import Assessment, assess
from wtyd.evaluation.backtest import backtest
from wtyd.inference.assembly import PARTS
from wtyd.inference.parallel import World
from wtyd.predict.fitted import Fitted
from wtyd.predict.newcomers import lifetime_purchases
from wtyd.predict.options import ForecastOptions
from wtyd.predict.uncertainty import covariate_effects, parameter_intervals

BACKTEST_CUSTOMERS = 10_000
_RECORDED = (
    "converged",
    "rounding_corrected",
    "steps",
    "best_step",
    "skipped_steps",
    "cold_start",
    "inference_gap",
    "inference",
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


def summarize(
    fitted: Fitted,
    store: Store,
    window: Window,
    options: ForecastOptions,
    world: World | None = None,
    write: Callable[[pa.Table], None] | None = None,
    with_backtest: bool = True,
) -> Evaluation:
    world, record, population = world or World(), fitted.record, fitted.network.population
    base = assess(fitted, read_customers(store, window), options, store.customers, world, write)
    check = None
    if with_backtest and not window.holdout:
        check = backtest(fitted, thin(base.sample, BACKTEST_CUSTOMERS), options, world)

    summary = {
        "model": {part: fitted.config[part].get("name", fitted.config[part]["_target_"]) for part in PARTS},
        "parameters": population.values(),
        "parameter_intervals": parameter_intervals(fitted),
        "additions": describe_additions(fitted),
        "backtests": record.get("backtests", []),
        "effects": covariate_effects(fitted),
        "spend": fitted.spend and fitted.spend.summary(),
        # JSON has no infinity, and a null would read as "unknown".
        "lifetime_purchases": {
            name: count if math.isfinite(count) else "infinite"
            for name, count in lifetime_purchases(population).items()
        },
        **{key: record.get(key) for key in _RECORDED},
        **base.summary,
        "backtest": check and check.summary["holdout"] | {"customers": check.summary["customers"]},
        "customers_after_cutoff": store.customers - base.summary["customers"],
        "data": {
            "first": window.show(store.first_time),
            "cutoff": window.show(window.cutoff),
            "end": window.show(window.end),
            "fingerprint": base.fingerprint,
            "reading": store.reading,
        },
        "warnings": [*store.warnings, *record.get("warnings", []), *base.summary["warnings"]],
    }
    return Evaluation(fitted, summary, base, check)
