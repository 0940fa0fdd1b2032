"""Draws from customers' posteriors. S counts the draws, which are independent between customers."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.objectives.base import Encoded
from wtyd.inference.objectives.elbo import Elbo
from wtyd.inference.parallel import Columns
from wtyd.inference.posterior.grid import GridPosterior, above_floor
from wtyd.model.lifetime.base import CountedLifetime, TimedLifetime
from wtyd.model.parameters import Theta, take
from wtyd.model.population import Population
from wtyd.model.renewal.censored import CensoredITT
from wtyd.model.renewal.function import SMALLEST_K
from wtyd.numerics.tables import bisect

CELLS = 24  # into which a silence is cut, to place the moment of leaving
DRAWS_AT_ONCE = 2**15
LAST_DAY = 1e30  # a lifetime that is longer is given as this

GapSurvival = Callable[[Histories, Tensor, Tensor, Tensor], Tensor]


def stratified_uniforms(draws: int, like: Tensor, rng: np.random.Generator) -> Tensor:
    """[S, B] one uniform from each S-th of the unit interval, shuffled, so that averages over draws settle quickly."""
    strata = rng.permuted(np.tile(np.arange(draws), (len(like), 1)), axis=1).T
    return torch.from_numpy((strata + rng.random(strata.shape)).clip(min=1e-12) / draws).contiguous().to(like.device)


def pick(weights: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    """[S, B] the index on which each of `uniforms` falls among `weights` [N, B], and how far into its share."""
    running = weights.double().cumsum(0)
    target = uniforms * running[-1]
    index = torch.searchsorted(running.T.contiguous(), target.T.contiguous()).T.clamp(max=len(weights) - 1)
    within = 1 - (running.gather(0, index) - target) / weights.gather(0, index).double().clamp(min=1e-300)
    return index, within.clamp(0, 1)


def from_factors(objective: Elbo, encoded: Encoded, draws: int, rng: np.random.Generator) -> Columns:
    """Columns [B, S] from the variational factors, and [B] each factor's Weibull shape and scale (Eqs. 23 to 25)."""
    q, histories = objective.factors(encoded), encoded.histories
    noise = -torch.stack([stratified_uniforms(draws, histories.recency, rng) for _ in range(3)]).log()
    log_k, log_rate = q.draw(encoded, noise)
    remaining = q.remaining.log_draw(noise[2]).exp()
    columns = {
        "rate": log_rate.exp().T,
        "regularity": log_k.exp().T,
        "lifetime": (histories.recency + remaining).T,
        "alive": (remaining > histories.silence).T,
    }
    for name, factor in (("rate", q.rate), ("regularity", q.k), ("remaining_lifetime", q.remaining)):
        if factor is not None:
            columns |= {f"{name}_shape": factor.shape, f"{name}_scale": (-factor.log_rate).exp()}
    return columns


def from_nodes(
    nodes: GridPosterior, p_alive: Tensor, draws: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """[S, B] k, the log rate, and whether the customer is alive, which they are with the chance `p_alive` [B]."""
    rates, ks, customers = nodes.weight.shape
    if_alive = above_floor(nodes.given_alive).flatten(0, 1).double()
    if_gone = (above_floor(nodes.weight).flatten(0, 1) - nodes.p_alive.minimum(p_alive) * if_alive).clamp(
        min=0
    ) + 1e-12 * if_alive
    weights = torch.cat([p_alive * if_alive / if_alive.sum(0), (1 - p_alive) * if_gone / if_gone.sum(0)])
    index, _ = pick(weights, stratified_uniforms(draws, p_alive, rng))
    alive, node = index < rates * ks, index % (rates * ks)

    # Each draw is spread evenly over its node's cell, so that the draws are not confined to the grid.
    along_rate, along_k = (stratified_uniforms(draws, p_alive, rng) - 0.5 for _ in range(2))
    log_k, log_rate = nodes.log_k.expand(rates, ks, customers), nodes.log_rate

    def spread(values: Tensor) -> Tensor:
        drawn = values.flatten(0, 1).gather(0, node)
        for axis, shift in enumerate((along_rate, along_k)):
            if values.shape[axis] > 1:
                drawn = drawn + shift * _steps(values, axis).flatten(0, 1).gather(0, node)
        return drawn

    return spread(log_k).exp(), spread(log_rate), alive


def _steps(values: Tensor, axis: int) -> Tensor:
    """The distance between neighbouring nodes along one axis, at each node."""
    steps = values.diff(dim=axis)
    first, last = steps.narrow(axis, 0, 1), steps.narrow(axis, -1, 1)
    return (torch.cat([first, steps], axis) + torch.cat([steps, last], axis)) / 2


def lifetimes(
    population: Population,
    histories: Histories,
    k: Tensor,
    log_rate: Tensor,
    alive: Tensor,
    gap_survival: GapSurvival,
    rng: np.random.Generator,
) -> Tensor:
    """[S, B] the days from the first purchase to leaving, given each draw's k, log rate and whether it is `alive`."""
    theta, lifetime = population.theta(population.coordinates(histories)), population.lifetime
    uniforms = stratified_uniforms(len(k), histories.recency, rng)
    if isinstance(lifetime, CountedLifetime):
        days_left = _until_last_purchase(population, lifetime, theta, histories, k, log_rate, uniforms, rng)
        return torch.where(alive, histories.total_time + days_left, histories.recency).clamp(max=LAST_DAY)

    assert isinstance(lifetime, TimedLifetime)
    now = histories.total_time
    hazard = -lifetime.log_lasting(theta, torch.zeros_like(now), now) - uniforms.log()
    days = lifetime.quantile(theta, hazard).maximum(now)
    for draw, row in (each.T for each in (~alive).nonzero().split(DRAWS_AT_ONCE) if len(each)):
        gone = histories.without_gaps()[row]
        own = (k[draw, row], log_rate[draw, row], uniforms[draw, row])
        days[draw, row] = gone.recency + _moment_of_leaving(lifetime, take(theta, row), gone, *own, gap_survival)
    return days.clamp(max=LAST_DAY)


def _moment_of_leaving(
    lifetime: TimedLifetime,
    theta: Theta,
    histories: Histories,
    k: Tensor,
    log_rate: Tensor,
    uniform: Tensor,
    gap_survival: GapSurvival,
) -> Tensor:
    """[B] days after the last purchase, for customers who left in their silence and before their gap could end."""
    # The cells are even up to about a mean gap, and grow geometrically from there.
    half_gap = (-log_rate).clamp(-30, 30).exp() / 2
    shares = torch.arange(CELLS + 1, dtype=torch.float64, device=k.device)[:, None] / CELLS
    edges = half_gap * (shares * (histories.silence / half_gap).asinh()).sinh()
    leaves = -lifetime.log_lasting(theta, histories.recency, edges).exp().diff(dim=0)
    log_mass = leaves.clamp(min=1e-300).log() + gap_survival(histories, k, log_rate, (edges[1:] + edges[:-1]) / 2)
    cell, within = pick(log_mass.softmax(0), uniform[None])
    return torch.lerp(edges.gather(0, cell), edges.gather(0, cell + 1), within)[0].minimum(histories.silence)


def _until_last_purchase(
    population: Population,
    lifetime: CountedLifetime,
    theta: Theta,
    histories: Histories,
    k: Tensor,
    log_rate: Tensor,
    uniforms: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """[S, B] the days until someone alive makes the purchase after which they leave.

    The running gap is drawn from the habit. The sum of the later ones is drawn from the Gamma with its moments.
    """
    bought, k = histories.frequency.double(), k.clamp(min=SMALLEST_K)

    def hazard(log_count: Tensor) -> Tensor:
        return lifetime.log_stays(theta, bought) - lifetime.log_stays(theta, bought + log_count.exp().floor())

    later = bisect(hazard, -uniforms.log(), -0.5, 25.0, steps=45).exp().round() - 1
    running = CensoredITT(population.renewal, k, log_rate, histories.silence, dtype=torch.float64)
    first = running.wait(stratified_uniforms(len(k), bought, rng))
    variation = population.renewal.squared_variation(k)
    gaps = torch.from_numpy(rng.standard_gamma((later / variation).cpu().numpy())).to(k) * variation
    return first + gaps * (-log_rate).clamp(max=math.log(LAST_DAY)).exp()
