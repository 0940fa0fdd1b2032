"""A posterior as weighted nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from wtyd.inference.posterior.proposal import Proposal
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.model.renewal.censored import CensoredITT
from wtyd.numerics import fast_math
from wtyd.numerics.nodes import Nodes


@dataclass(frozen=True)
class GridPosterior:
    """The nodes of B customers. Only `log_likelihood` carries a gradient."""

    log_k: Tensor  # [K, B]
    log_rate: Tensor  # [J, K, B]
    weight: Tensor  # [J, K, B] float32, adding up to one
    given_alive: Tensor  # the same, for a customer who is still there
    p_alive: Tensor  # [B]
    log_likelihood: Tensor  # [B]
    unresolved: Tensor  # [B] true where even the finest grid left a doubt

    @classmethod
    def of(cls, log_k: Tensor, log_rate: Tensor, log_mass: Tensor, log_alive: Tensor) -> "GridPosterior":
        """From each node's share [J, K, B] of the likelihood, and the part of it in which the customer is alive."""
        (weight, total), (given_alive, alive) = _normalized(log_mass), _normalized(log_alive.detach())
        p_alive = (alive - total.detach()).exp().clamp(max=1)
        return cls(log_k, log_rate, weight, given_alive, p_alive, total, torch.zeros_like(p_alive, dtype=torch.bool))

    @classmethod
    def concatenate(cls, parts: Sequence["GridPosterior"]) -> "GridPosterior":
        return cls(*(torch.cat(field, -1) for field in zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, rows: Tensor) -> "GridPosterior":
        return GridPosterior(*(select(field, rows) for field in vars(self).values()))

    def summary(self) -> dict[str, Tensor]:
        own = {name: getattr(self, name) for name in ("log_likelihood", "p_alive", "unresolved")}
        return own | {"rate": self.mean_rate(), "regularity": self.mean_k()}

    def mean_k(self) -> Tensor:
        return (above_floor(self.weight).sum(0) * self.log_k.clamp(max=200).exp()).sum(0)

    def mean_rate(self) -> Tensor:
        return fast_math.exp(self.log_rate.clamp(max=200)).mul_(above_floor(self.weight)).sum((0, 1))


def weigh(population: Population, theta: Theta, proposal: Proposal, nodes: Nodes, inner: int = 6) -> GridPosterior:
    """Importance weights, differentiable in `theta` with the nodes held still."""
    histories = proposal.histories
    log_k, log_rate, log_q = proposal.draw(nodes)
    k = log_k.exp() if population.renewal.regularity.per_customer else theta["k"][None]
    gap = CensoredITT(population.renewal, k, log_rate, histories.silence, inner)
    joint, alive = population.log_joint(theta, histories, gap)
    volume = nodes.log_mass - log_q
    return GridPosterior.of(log_k, log_rate, joint + volume, alive + volume)


def select(values: Tensor, rows: Tensor) -> Tensor:
    """`values[..., rows]`, several times faster."""
    return values.gather(-1, rows.expand(*values.shape[:-1], -1))


def above_floor(weight: Tensor) -> Tensor:
    """With zero for the floor of `_normalized`, which an absurd rate far out in the tail would outweigh."""
    return torch.nn.functional.threshold(weight, 1e-20, 0)


def _normalized(log_mass: Tensor) -> tuple[Tensor, Tensor]:
    """Shares that add up to one, and the log of the total. The floor keeps out denormal numbers, which are slow."""
    top = log_mass.detach().amax((0, 1))
    mass = fast_math.exp((log_mass - top).float().clamp(min=-50))
    total = mass.sum((0, 1))
    return (mass / total).detach(), top + total.log()
