"""Simulated order logs."""

import numpy as np
import pyarrow as pa
import torch

from wtyd.model.population import Population
from wtyd.model.simulation import draw_latents, draw_purchases
from wtyd.model.spend import Spend

OPENING_DAY = np.datetime64("2019-01-01")
RETAIL = {"s_tau": 1.5, "r_tau": 130.0, "s_lambda": 4.0, "r_lambda": 190.0, "s_k": 6.0, "r_k": 2.3}
"""In days. Over five years these give about the paper's retail panel: four orders a customer, 40% one-time."""
RETAIL_SPEND = Spend(p=6.0, q=4.0, gamma=15.0, mean=30.0)


def as_retailer(population: Population) -> Population:
    """Give any choice of parts a shop's worth of parameters."""
    population.start_from(gap=30.0, window=180.0)
    return population.assign({name: value for name, value in RETAIL.items() if name in population.names})


@torch.no_grad()
def simulate_orders(
    population: Population, customers: int, days: float, seed: int, spend: Spend | None = RETAIL_SPEND
) -> pa.Table:
    """`customer_id`, `date` and `amount` in date order, for customers who arrive evenly over `days`."""
    rng, opening = np.random.default_rng(seed), float(OPENING_DAY.astype(int))
    parts = []
    for first in range(0, customers, 2**19):
        born = torch.from_numpy(rng.uniform(0, days, min(2**19, customers - first)))
        latents = draw_latents(population, population.theta(population.intercept.expand(len(born), -1)), rng)
        who, date = draw_purchases(population, latents, opening + born, opening + days, rng)
        columns = {"customer_id": who + first + 1, "date": date.astype(np.int32)}
        if spend:
            columns["amount"] = _amounts(spend, len(born), who, columns["date"], rng).round(2)
        parts.append(pa.table(columns))
    orders = pa.concat_tables(parts).combine_chunks().sort_by("date")
    return orders.set_column(1, "date", orders["date"].cast(pa.date32()))


def _amounts(spend: Spend, customers: int, who: np.ndarray, day: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """First purchases come first. A first order that sets the level is drawn as log-normal."""
    amounts = rng.gamma(spend.p, (spend.gamma / rng.standard_gamma(spend.q, customers))[who])
    if spend.free:
        amounts *= rng.random(len(who)) > rng.beta(spend.free[0], spend.free[1], customers)[who]
    if spend.first_order and spend.observed:
        spread = spend.observed["first_spread"]
        first = spend.observed["first"] * rng.lognormal(-(spread**2) / 2, spread, customers)
        factor = spend.first_order.factor(first)
        amounts *= factor[who] / factor.mean()
        amounts[:customers] = first
    return amounts * spend.prices.at(day) if spend.prices else amounts
