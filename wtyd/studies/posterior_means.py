"""Each customer's posterior mean rate, regularity and lifetime."""

from collections.abc import Iterable

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.objectives.elbo import Elbo
from wtyd.inference.parallel import Columns
from wtyd.inference.posterior.grid import GridPosterior
from wtyd.model.parameters import Theta
from wtyd.model.population import Population

LONGEST = 100.0
"""Lifetimes are cut off this many observation times from now: with s_tau at or below 1 their mean is infinite."""


@torch.no_grad()
def variational_means(network: AmortizedModel, histories: Histories) -> Columns:
    assert isinstance(network.objective, Elbo)
    q = network.objective.factors(network.encode(histories))
    assert q.k is not None
    return {"rate": q.rate.mean(), "regularity": q.k.mean(), "lifetime": histories.recency + q.remaining.mean()}


@torch.no_grad()
def exact_means(
    population: Population, histories: Histories, posteriors: Iterable[tuple[Tensor, GridPosterior]]
) -> Columns:
    means = histories.recency.new_empty(3, len(histories))
    coordinates = population.coordinates(histories)
    for rows, nodes in posteriors:
        means[0, rows], means[1, rows] = nodes.mean_rate(), nodes.mean_k()
        means[2, rows] = _lifetime(population, population.theta(coordinates[rows]), histories[rows], nodes)
    return dict(zip(("rate", "regularity", "lifetime"), means, strict=True))


def _lifetime(population: Population, theta: Theta, histories: Histories, nodes: GridPosterior) -> Tensor:
    """[B] the mean for those still there, and for those who left at some point in their silence."""
    lifetime, now, last = population.lifetime, histories.total_time, histories.recency
    alive = nodes.given_alive * nodes.p_alive
    ahead, width = _crowded(64, LONGEST * now)
    staying = now + (width * lifetime.survival(theta, now, histories.frequency, ahead, 0)).sum(0)

    # Leaving after a wait takes the lifetime's density there, and no purchase meanwhile.
    wait, width = _crowded(16, histories.silence)
    quiet = population.renewal.log_survival(nodes.log_rate + wait.log()[:, None, None], nodes.log_k.exp())
    chance = (quiet + (width.log() + lifetime.log_density(theta, last + wait))[:, None, None]).softmax(0)
    leaving = last + (chance * wait[:, None, None]).sum(0)
    return (alive * staying + (nodes.weight - alive) * leaving).sum((0, 1))


def _crowded(count: int, length: Tensor) -> tuple[Tensor, Tensor]:
    """The midpoint rule [count, B] from zero to `length` [B], with its points crowded near zero."""
    root = (torch.arange(count, dtype=length.dtype)[:, None] + 0.5) / count
    return length * root**3, length * 3 * root**2 / count
