"""Undo the bias that comes of dating purchases to the day.

Rounding merges the shortest gaps away, so the base looks more uniformly regular than it is. The bias is far
below the sampling error of a small log, but on millions of customers it is the main error that is left.
"""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.mle.likelihood import Likelihood, Point
from wtyd.model.simulation import draw_histories, draw_latents

SMALL_SAMPLE = 30_000  # customers
SIMULATED = 2**16
SLIGHT = 1e-3  # nats a customer


def correct_rounding(likelihood: Likelihood, top: Point, period: float, seed: int) -> bool:
    """Simulate customers, see how far rounding their dates to `period` days moves the fit, and move back.

    Returns whether it did. A shift that costs the likelihood more than a slight amount is not made: gaps
    are then about as short as the period, and the merged purchases themselves are what is to be forecast.
    """
    network, world, free = likelihood.network, likelihood.world, likelihood.free
    if likelihood.customers <= SMALL_SAMPLE or network.population.renewal.regularity.integer:
        return False
    population, rng = copy.deepcopy(network.population).cpu(), np.random.default_rng(seed)
    share = (likelihood.repeats / likelihood.customers).numpy()
    like = likelihood.histories[torch.from_numpy(rng.choice(len(share), min(SIMULATED, likelihood.customers), p=share))]
    if like.frequency.double().mean() > 0.1 * like.recency.mean() / period:
        return False

    with torch.no_grad():
        latents = draw_latents(population, population.theta(population.coordinates(like)), rng)
    phase = torch.from_numpy(rng.uniform(0, period, len(like)))  # of the first purchase, within its period
    exact = draw_histories(population.renewal, latents, like.total_time + period - phase, rng, like.covariates)
    rounded = replace(_rounded(exact, phase, period), total_time=like.total_time)
    with_rounding, without = (Likelihood(network, each, world).at(top.values).gradient for each in (rounded, exact))

    pull = (with_rounding - without) * likelihood.customers / len(like)
    shift = np.linalg.lstsq(top.spread, pull, rcond=1e-9)[0]
    if not shift @ pull / 2 < SLIGHT * likelihood.customers or np.abs(shift).max() > 0.5:
        return False
    free.set((top.values - shift).clip(free.low, free.high))
    return True


def _rounded(histories: Histories, phase: Tensor, period: float) -> Histories:
    """Each purchase dated to the start of its period, and merged with any other there."""
    slot = ((phase[histories.owner] + histories.elapsed) / period).floor()
    gaps = period * (slot - torch.where(histories.position > 0, slot.roll(1), 0))
    return replace(
        histories, gaps=gaps[gaps > 0], frequency=histories.sum((gaps > 0).long()), recency=histories.sum(gaps)
    )
