"""A check of the forecast for a log with no holdout of its own."""

import copy
import math
from dataclasses import replace

from wtyd.data.customers import Customers
from wtyd.durations import YEAR
from wtyd.evaluation.assessment import Assessment, assess
from wtyd.evaluation.origins import HISTORIES, STEPS, TOLERANCE
from wtyd.inference.mle.joint import JointLikelihood
from wtyd.inference.mle.likelihood import Likelihood
from wtyd.inference.mle.newton import climb, climb_jointly
from wtyd.inference.parallel import World
from wtyd.model.spend import refit_spend
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions
from wtyd.predict.uncertainty import covariance_from

FEWEST_REPEATS = 30


def backtest(fitted: Fitted, sample: Customers, options: ForecastOptions, world: World) -> Assessment | None:
    """Hide the log's last quarter (a year at most), refit the parameters without it, and forecast it.

    None if too little is left, or if there are no Newton steps to redo the fit. Networks keep their weights.
    """
    end = sample.window.end
    span = min((end - sample.first_time.min()) / 4, YEAR)
    span = float(math.floor(span)) if span >= 1 else span
    customers = sample.seen_from(replace(sample.window, cutoff=end - span))
    if (
        not fitted.config["newton"]["enabled"]
        or not span
        or not len(customers)
        or customers.tally().sum() < FEWEST_REPEATS
    ):
        return None
    network, histories = copy.deepcopy(fitted.network), customers.histories(fitted.coding)
    population, record = network.population, {name: fitted.record.get(name) for name in ("model_error", "backtests")}
    if population.periods:
        population.structure.pop("correction", None)  # it was learned from these very purchases
        likelihood = JointLikelihood(population.cpu(), histories, TOLERANCE, rough=True, most=HISTORIES, world=world)
        own = len(likelihood.free.own.low)
        covariance = covariance_from(climb_jointly(likelihood, STEPS)[0].spread[:own, :own])
        network.to(fitted.network.device)
    else:
        point, _ = climb(Likelihood(network, histories, world), fitted.config["newton"]["steps"])
        covariance = covariance_from(point.spread)
    spend = (
        refit_spend(fitted.spend, customers, fitted.coding) if fitted.spend and customers.amounts is not None else None
    )
    earlier = replace(fitted, network=network, spend=spend, record=record | {"covariance": covariance})
    return assess(earlier, [customers], replace(options, horizon=span, period_ends=()), len(customers), world)
