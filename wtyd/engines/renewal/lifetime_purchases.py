"""The purchases of a new customer's whole life."""

import copy
from dataclasses import replace

import numpy as np
import torch

from wtyd.model.population import Population
from wtyd.model.renewal.function import SMALLEST_K, expected_renewals
from wtyd.model.simulation import draw_latents

DRAWS = 2**15


@torch.no_grad()
def lifetime_purchases(population: Population) -> dict[str, float]:
    """An average new customer's repeat purchases over their whole life, which may be infinite.

    `monte_carlo` averages the exact count over prior draws (Eq. 17), `renewal_theory` is mean rate times mean
    lifetime (Eq. 18), and `bound` limits their difference (Eq. 19, for k of 0.14 or more: it needs a floor).
    """
    population = copy.deepcopy(population).cpu()
    theta = population.theta(population.intercept.expand(DRAWS, -1))
    one = population.average_theta()
    mean_rate = population.heterogeneity.rate(one).mean()
    theory = population.lifetime.mean_purchases(one, mean_rate).item()
    latents = draw_latents(population, theta, np.random.default_rng(0))
    k = latents.k.clamp(min=SMALLEST_K)
    if population.periods:  # lapses, and purchases that share a period, slow the pace that is seen
        pace = population.period_law(k[:1024], latents.rate[:1024].log()).pace(k.new_ones(1)) / population.periods.days
        share = pace.mean() / latents.rate[:1024].mean()
        theory = population.lifetime.mean_purchases(one, share * mean_rate).item()
        latents = replace(latents, rate=share * latents.rate)
    steady = (latents.rate * latents.lifetime).clamp(max=1e12)
    count = expected_renewals(population.renewal, steady, k)
    # Only the difference from renewal theory is averaged: it is bounded, while the count has a heavy tail.
    difference = count.minimum(latents.most_repeats) - steady.minimum(latents.most_repeats)
    return {
        "monte_carlo": theory + difference.mean().item(),
        "renewal_theory": theory,
        "bound": 1 + population.renewal.squared_variation(k).mean().item(),
    }
