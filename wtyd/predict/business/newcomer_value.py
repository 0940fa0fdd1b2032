"""What a new customer is worth, first order included: the most that one may pay to acquire one."""

from dataclasses import replace

import numpy as np

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.data.sampling import thin
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import ProcessGroup
from wtyd.model.spend.freaks import without_freaks
from wtyd.predict import value
from wtyd.predict.business.cohorts import latest_cohorts
from wtyd.predict.customers.newcomers import score_newcomers
from wtyd.predict.fitted import Fitted
from wtyd.predict.uncertainty.totals import model_error, parameter_error, total_interval

KINDS = 32  # of the latest customers, over whose covariates the value is averaged


def newcomer_value(
    fitted: Fitted, sample: Customers, options: ForecastOptions, processes: ProcessGroup
) -> dict[str, float] | None:
    """`later_orders` is the `clv` of `predict_new`. The interval is for the mean of many new customers."""
    if fitted.spend is None or sample.amounts is None:
        return None
    window = sample.window
    sample = without_freaks(sample.seen_from(replace(window, end=window.cutoff)), fitted.spend.large_order)
    latest = latest_cohorts(sample)
    assert latest.amounts is not None
    first = latest.amounts[latest.start]
    if len(first := first[~np.isnan(first)]) < 2:  # a summary table has no first orders
        return None
    options = value.for_value(fitted, replace(options, unlimited=False, period_ends=()))
    covariates = thin(latest, KINDS).histories(fitted.coding).covariates
    scores = score_newcomers(fitted, covariates, options, processes)
    later = float(value.new_customer_value(fitted, covariates, scores, options)["clv"].mean())

    counts = parameter_error(fitted, Histories.newborn(covariates), options.horizon, processes)
    error = max(counts + _spend_error(sample), model_error(fitted, options.horizon, revenue=True))
    first_order = options.margin * float(first.mean())
    variance = error * later**2 + options.margin**2 * float(first.var(ddof=1)) / len(first)
    low, high = total_interval(first_order + later, variance, options.interval)
    return {"value": first_order + later, "low": low, "high": high, "first_order": first_order, "later_orders": later}


def _spend_error(sample: Customers) -> float:
    """The variance of the log of the mean repeat amount. A customer's orders err together."""
    count, total = sample.spending()
    if total.sum() <= 0:
        return 0.0
    return float(np.square(total - count * total.sum() / count.sum()).sum() / total.sum() ** 2)
