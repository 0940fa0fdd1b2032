"""A check of the forecast for a log with no holdout of its own."""

import math
from dataclasses import replace

from wtyd.data.customers import Customers
from wtyd.durations import YEAR
from wtyd.engines.options import ForecastOptions
from wtyd.evaluation.assessment import Assessment, assess
from wtyd.evaluation.backtest.backtester import FEWEST_REPEATS, Backtester
from wtyd.evaluation.selection.spend import refit_spend
from wtyd.inference.mle.surface import covariance_from
from wtyd.inference.parallel import ProcessGroup
from wtyd.predict.fitted import Fitted
from wtyd.predict.record import FitRecord


def backtest_latest(
    fitted: Fitted, sample: Customers, options: ForecastOptions, processes: ProcessGroup
) -> Assessment | None:
    """Hide the log's last quarter (a year at most), refit the parameters without it, and forecast it.

    None if too little is left, or if the model has no Newton steps to redo the fit. Networks keep their weights.
    """
    days = min((sample.window.cutoff - sample.first_time.min()) / 4, YEAR)
    days = float(math.floor(days)) if days >= 1 else days
    if not fitted.takes_newton_steps or not days:
        return None
    backtester = Backtester(sample, fitted.coding, processes)
    origin = backtester.origin(fitted.population, sample.window.cutoff - days)
    if (customers := origin.customers).tally().sum() < FEWEST_REPEATS:
        return None

    fit = backtester.at(fitted.renewal_engine.network, origin).fit
    spend = None if customers.amounts is None else refit_spend(fitted.spend, customers, fitted.coding)
    covariance = covariance_from(fit.information).tolist()
    record = FitRecord(backtests=fitted.record.backtests, model_error=fitted.record.model_error, covariance=covariance)
    # The head is left out, since it was learned from these very purchases.
    earlier = replace(fitted, network=fit.network, spend=spend, record=record, head=None)
    return assess(earlier, [customers], replace(options, horizon=days, period_ends=()), len(customers), processes)
