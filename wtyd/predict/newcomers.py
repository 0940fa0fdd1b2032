"""Prior quantities: what to expect of a customer who has only just made a first purchase."""

import copy
from dataclasses import replace

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.mle.joint import JointLikelihood
from wtyd.inference.parallel import Columns, World
from wtyd.model.population import Population
from wtyd.model.renewal.function import SMALLEST_K, expected_renewals
from wtyd.model.simulation import draw_latents
from wtyd.predict.options import ForecastOptions
from wtyd.predict.renewal_tables import LONGEST
from wtyd.predict.rough import RoughForecast
from wtyd.predict.scoring import score

DRAWS = 2**15


def score_newcomers(
    network: AmortizedModel, covariates: Tensor, options: ForecastOptions, world: World | None = None
) -> Columns:
    """`score` for customers known only by their coded `covariates` [B, C]."""
    return score(network, Histories.newborn(covariates), replace(options, variational=False), world)


@torch.no_grad()
def cohort_purchases(network: AmortizedModel, covariates: Tensor, born: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """[M, E] the mean repeat purchases, by each of `dates` [E], of a customer first seen at each of `born` [M].

    Both are days since 1970. The mean is over customers with these coded `covariates` [B, C].
    """
    ages = (dates - born[:, None]).clip(min=0)
    longest, periods = max(ages.max(), 1e-6), network.population.periods
    if not periods:
        knots = longest * np.linspace(0, 1, 9) ** 2
        counts = [score_newcomers(network, covariates, ForecastOptions(age))["expected_purchases"] for age in knots[1:]]
        # Rounded, since a slope of 1e-300 would overflow the interpolator.
        return PchipInterpolator(knots, np.round([0, *(each.mean().item() for each in counts)], 12))(ages)

    # One newcomer's curve on a steady clock; then each cohort's purchases of a period are scaled by its speed.
    population = copy.deepcopy(network.population).cpu()
    first = periods.index(torch.from_numpy(born).double())
    lived = (periods.index(torch.from_numpy(dates).double()) - first[:, None]).clamp(min=0).long()
    count = max(int(lived.max()), 1)
    clock = population.clock.over(periods, first.min().item(), first.max().item() + count)
    population.extend(population.structure | {"season": False, "events": None})
    ends = list(range(1, min(count, LONGEST) + 1))
    each = RoughForecast.of(JointLikelihood(population, Histories.newborn(covariates), 0), ends).monthly
    steady = torch.from_numpy(np.pad(each, (0, count - len(each)), "edge")) / len(covariates)
    added = steady * clock.speed(first[:, None] + torch.arange(1, count + 1))
    return torch.nn.functional.pad(added.cumsum(1), (1, 0)).gather(1, lived).numpy()


def expected_frequency(network: AmortizedModel, histories: Histories, world: World | None = None) -> Tensor:
    """[B] the repeat purchases that covariates alone predict over each customer's own total time."""
    longest = max(histories.total_time.max().item(), 1e-6)
    ends = longest * np.linspace(0, 1, 13) ** 2
    counts = [
        score_newcomers(network, histories.covariates, ForecastOptions(end), world)["expected_purchases"]
        for end in ends[1:]
    ]
    added = torch.stack([torch.zeros_like(counts[0]), *counts], 1).diff()
    elapsed = (histories.total_time[:, None] - torch.from_numpy(ends[:-1])) / torch.from_numpy(np.diff(ends))
    return (added * elapsed.clamp(0, 1)).sum(1)


@torch.no_grad()
def lifetime_purchases(population: Population) -> dict[str, float]:
    """An average new customer's repeat purchases over their whole life, which may be infinite.

    `monte_carlo` averages the exact count over prior draws (Eq. 17), `renewal_theory` is mean rate times mean
    lifetime (Eq. 18), and `bound` limits their difference (Eq. 19, for k of 0.14 or more: it needs a floor).
    """
    population = copy.deepcopy(population).cpu()
    theta = population.theta(population.intercept.expand(DRAWS, -1))
    one = {name: values[:1] for name, values in theta.items()}
    theory = population.lifetime.mean_purchases(one, one["s_lambda"] / one["r_lambda"]).item()
    latents = draw_latents(population, theta, np.random.default_rng(0))
    k = latents.k.clamp(min=SMALLEST_K)
    if population.periods:  # lapses, and purchases that share a period, slow the pace that is seen
        pace = population.period_law(k[:1024], latents.rate[:1024].log()).pace(k.new_ones(1)) / population.periods.days
        share = pace.mean() / latents.rate[:1024].mean()
        theory = population.lifetime.mean_purchases(one, share * one["s_lambda"] / one["r_lambda"]).item()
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
