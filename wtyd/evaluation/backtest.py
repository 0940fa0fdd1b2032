"""A check of the forecast for a log with no holdout of its own."""

import copy
import math
from dataclasses import replace

from wtyd.data.customers import Customers
from wtyd.durations import YEAR
from wtyd.evaluation.assessment import Assessment, assess
from wtyd.inference.mle.likelihood import Likelihood
from wtyd.inference.mle.newton import climb
from wtyd.inference.parallel import World
from wtyd.model.hypernetworks import MlpPrior
from wtyd.model.spend import fit_spend
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.uncertainty import covariance_from

FEWEST_REPEATS = 30


def backtest(fitted: Fitted, sample: Customers, options: ForecastOptions, world: World) -> Assessment | None:
    """Hide the log's last quarter (a year at most), refit the parameters without it, and forecast it.

    None if too little is left, or if Newton steps cannot redo the fit, so that it would have seen the answer.
    """
    end = sample.calendar.end
    span = min((end - sample.first_time.min()) / 4, YEAR)
    span = float(math.floor(span)) if span >= 1 else span
    customers = sample.seen_from(replace(sample.calendar, cutoff=end - span))
    by_newton = fitted.config["newton"]["enabled"] and not isinstance(fitted.network.population.prior, MlpPrior)
    if not by_newton or not span or not len(customers) or customers.tally().sum() < FEWEST_REPEATS:
        return None
    network = copy.deepcopy(fitted.network)
    point, _ = climb(Likelihood(network, customers.histories(fitted.coding), world), fitted.config["newton"]["steps"])
    spend = fit_spend(*customers.spending())[0] if fitted.spend and customers.amounts is not None else None
    earlier = replace(fitted, network=network, spend=spend, record={"covariance": covariance_from(point.spread)})
    return assess(earlier, [customers], replace(options, horizon=span), len(customers), world)
