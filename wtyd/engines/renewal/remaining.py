"""The rest of a customer's life: its median length, and the purchases in its far part."""

import math

import numpy as np
import pandas as pd
import torch
from scipy.special import gammainc, gammaincinv
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.errors import WtydError
from wtyd.inference.parallel import Columns
from wtyd.model.lifetime.base import TimedLifetime
from wtyd.model.parameters import Theta
from wtyd.model.population import Population

RATES = 16  # equally likely slices of a customer's posterior rate
LONGEST = 100 * YEAR  # where hardly anyone leaves, a median of eons would say no more
STEP = 0.5  # of the grids of log time
INFINITE = (
    "With discount=0 the value over an unlimited horizon is infinite, since a few customers stay so long. "
    "Set a discount, such as 0.1."
)


@torch.no_grad()
def median_lifetime(population: Population, histories: Histories, scores: Columns) -> np.ndarray:
    """[B] the days until P(alive) falls to a half; zero where it is there already."""
    days, lifetime = torch.zeros(len(histories), dtype=torch.float64), population.lifetime
    for rows in (scores["p_alive"] > 0.5).nonzero()[:, 0].split(2**14):
        if not len(rows):
            break
        hazard = (2 * scores["p_alive"][rows].double()).log()
        if isinstance(lifetime, TimedLifetime):
            theta, now = theta_of(population, histories, rows), histories.total_time[rows].to(population.device)
            passed = -lifetime.log_lasting(theta, torch.zeros_like(now), now)
            days[rows] = (lifetime.quantile(theta, passed + hazard.to(now)) - now).clamp(min=0).cpu()
            continue
        # Counted in mean gaps, survival is the same curve for all who have bought as often.
        alike = [histories.frequency[rows], _regularity(scores, rows), *histories.covariates[rows].T]
        kinds = pd.util.hash_pandas_object(pd.DataFrame(np.column_stack(alike)), index=False)
        _, example, kind = np.unique(kinds, return_index=True, return_inverse=True)
        log_gaps = torch.arange(-8, 22, STEP, dtype=torch.float64)[:, None]
        parts = rows[example].split(512)
        staying = torch.cat([_staying(population, histories, scores, part, log_gaps.exp())[0] for part in parts], 1)
        curve = (-staying.clamp(1e-300, 1 - 1e-15).log()).log()[:, kind]
        right = (curve < hazard.log()).sum(0, keepdim=True).clamp(1, len(curve) - 1)
        before, after = curve.gather(0, right - 1)[0], curve.gather(0, right)[0]
        share = ((hazard.log() - before) / (after - before).clamp(min=1e-12)).clamp(max=1)
        days[rows] = (log_gaps[right[0] - 1, 0] + STEP * share).exp() / scores["rate_if_alive"][rows]
    return days.clamp(max=LONGEST).numpy()


@torch.no_grad()
def purchases_after(
    population: Population, histories: Histories, scores: Columns, days: float, discount: float
) -> np.ndarray:
    """[B] the discounted purchases from `days` on: the long-run rate times the chance of lasting, integrated."""
    lifetime, device, areas = population.lifetime, population.device, []
    wait = far_waits(days, discount)
    for rows in torch.arange(len(histories)).split(2**12 if isinstance(lifetime, TimedLifetime) else 2**9):
        theta = theta_of(population, histories, rows)
        if not discount and lifetime.mean_purchases(theta, population.heterogeneity.rate(theta).mean()).isinf().any():
            raise WtydError(INFINITE)
        if isinstance(lifetime, TimedLifetime):
            staying = lifetime.log_lasting(theta, histories.total_time[rows].to(device), wait.to(device)).exp().cpu()
        else:
            staying = _staying(population, histories, scores, rows, wait * scores["rate_if_alive"][rows])[1]
        areas.append(discounted_area(staying, days, discount))
    return (scores["p_alive"] * scores["rate_if_alive"] * torch.cat(areas)).numpy()


def far_waits(days: float, discount: float) -> Tensor:
    """[M, 1] days from now, from `days` on until the discount has left nothing."""
    farthest = min(40 * YEAR / (math.log1p(discount) + 1e-300), 1e10)
    return days + torch.arange(-4, math.log(farthest) + 1, STEP, dtype=torch.float64).exp()[:, None]


def discounted_area(staying: Tensor, days: float, discount: float) -> Tensor:
    """[B] the discounted days alive from `days` on, given the chances [M, B] of lasting until the `far_waits`."""
    wait = far_waits(days, discount)
    heights = (wait - days) * staying * (-math.log1p(discount) / YEAR * wait).exp()
    # Without a discount a heavy tail outlasts the grid, and falls off geometrically beyond it.
    ratio = (heights[-1] / heights[-2].clamp(min=1e-300)).clamp(max=0.999)
    return STEP * (heights.sum(0) + heights[-1] * ratio / (1 - ratio))


def theta_of(population: Population, histories: Histories, rows: Tensor) -> Theta:
    newborn = Histories.newborn(histories.covariates[rows]).to(population.device)
    return population.theta(population.coordinates(newborn))


def _regularity(scores: Columns, rows: Tensor) -> Tensor:
    """At least one, and rounded, so that many customers share a value."""
    return (scores["regularity"][rows].double().clamp(1, 100).log() * 4).round().div(4).exp()


def _staying(
    population: Population, histories: Histories, scores: Columns, rows: Tensor, gaps: Tensor
) -> tuple[Tensor, Tensor]:
    """For a lifetime that ends at a purchase: [M, b] the chance of outlasting `gaps` [M, b or 1] mean gaps.

    Also that chance weighted by the rate, since those who buy faster leave sooner. The rate's posterior is
    taken as Gamma, which it is for Poisson buyers, and the count by its two-point Gauss rule.
    """
    theta, device = theta_of(population, histories, rows), population.device
    bought, k = histories.frequency[rows].to(device), _regularity(scores, rows).to(device)
    prior = population.heterogeneity.rate(theta).nearest_gamma()
    shapes, kind = np.unique((prior.shape + bought * k).cpu().numpy(), return_inverse=True)
    edges = gammaincinv(shapes, np.linspace(0, 1, RATES + 1)[:, None])
    rates = torch.from_numpy(RATES * np.diff(gammainc(shapes + 1, edges), axis=0)[:, None, kind]).to(device)
    mean = rates * gaps.to(device)  # [RATES, M, b]
    reach = (mean + 0.25).sqrt()
    counts = torch.stack([0.5 - reach, 0.5 + reach]) / k.sqrt() + mean
    stays = population.lifetime.survival(theta, bought, bought, torch.ones_like(counts), counts)
    staying = torch.lerp(stays[0], stays[1], 0.5 - 0.25 / reach)
    return staying.mean(0).cpu(), (rates * staying).mean(0).cpu()
