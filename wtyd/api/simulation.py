"""Simulated order logs."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from wtyd.durations import Duration, to_days
from wtyd.errors import WtydError
from wtyd.inference.assembly import build_network
from wtyd.model.population import Population
from wtyd.model.renewal.lapses import COMPONENTS
from wtyd.model.shop import RETAIL_SPEND, as_retailer, simulate_orders
from wtyd.model.simulation import with_example_additions
from wtyd.predict.fitted import Fitted
from wtyd.serving.model import Model


def simulate(
    customers: int,
    *overrides: str,
    length: Duration = "1871d",
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    model: Model | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Simulate an order log, with the columns `customer_id`, `date` and `amount`. The shop opens on 2019-01-01.

    Args:
        customers: How many customers to simulate. Their first purchases are spread evenly over the `length`.
        *overrides: Settings that choose the shop's parts and additions, such as `"renewal=gamma"` or `"season=true"`.
        length: How long the shop trades, such as `"3y"`.
        seed: The same seed gives the same log.
        parameters: Population parameters to set, in days and named as in `Model.parameters`.
        model: A fitted model to simulate from. It brings its own parts, so it cannot be given with settings.
        **settings: The same as `overrides`, as keywords.

    Example:
        >>> orders = wtyd.simulate(5000, "renewal=gamma", length="3y", parameters={"s_k": 8})
    """
    fitted = model._fitted if model else None
    orders = simulated_log(customers, overrides, settings, length, seed, parameters or {}, fitted)
    return orders.to_pandas(date_as_object=False)


def simulated_log(
    customers: int,
    overrides: Iterable[str],
    settings: Mapping[str, Any],
    length: Duration,
    seed: int,
    parameters: Mapping[str, float],
    fitted: Fitted | None,
) -> pa.Table:
    from wtyd.training.config import compose

    if not 1 <= customers <= 10**8 or seed < 0:
        raise WtydError("Simulate 1 to 100,000,000 customers, with a seed of 0 or more.")
    if fitted and (overrides or settings):
        raise WtydError("A model brings its own parts. Give a model or settings, not both.")
    if fitted:
        population, spend = copy.deepcopy(fitted.population).cpu(), fitted.spend
    else:
        config = compose(list(overrides), settings)
        population, spend = _retailer(config), RETAIL_SPEND
    return simulate_orders(population.assign(parameters), customers, to_days(length, "length"), seed, spend)


def _retailer(config: Mapping[str, Any]) -> Population:
    """With the parts that the settings choose, and the additions that they set to true."""
    from wtyd.training.config.additions import asks_for_schedules

    if config["calendar"] is not None:
        raise WtydError("A calendar's effects have to be learned. Train with it, and simulate from that model.")
    if config["cohorts"] is True:
        raise WtydError("A trend over cohorts is tied to the dates of a training log, and is not simulated. Remove it.")
    population = as_retailer(build_network(config).population)
    asked = [name for name in ("season", *COMPONENTS) if config[name] is True]
    if asks_for_schedules(config):
        asked.append("schedules")
    return with_example_additions(population, asked) if asked or config["whole_periods"] is True else population
