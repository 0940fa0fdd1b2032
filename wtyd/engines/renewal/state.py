"""The posterior of customers who may still be active: the input of every forecast."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.inference.objectives.base import Encoded
from wtyd.inference.objectives.elbo import Factors
from wtyd.inference.posterior.grid import GridPosterior, above_floor, select
from wtyd.model.lifetime.base import Lifetime
from wtyd.model.lifetime.laws import WeibullLifetime
from wtyd.model.parameters import Theta, take
from wtyd.model.population import Population
from wtyd.model.renewal.base import Renewal
from wtyd.model.renewal.censored import CensoredITT
from wtyd.model.renewal.function import SMALLEST_K
from wtyd.numerics.nodes import sobol


@dataclass(frozen=True)
class ForecastState:
    """Weighted values of k and rate for B customers, given that they are alive, and how long they will last."""

    renewal: Renewal
    lifetime: Lifetime
    theta: Theta
    k: Tensor  # [K, B]
    log_rate: Tensor  # [J, K, B]
    weight: Tensor  # [J, K, B], adding up to one
    p_alive: Tensor  # [B]
    silence: Tensor  # [B]
    clock: Tensor  # [B], the present in the lifetime's own time
    bought: Tensor  # [B]

    @classmethod
    def exact(cls, population: Population, theta: Theta, histories: Histories, nodes: GridPosterior) -> "ForecastState":
        k, log_rate = nodes.log_k.exp().clamp(SMALLEST_K, 1e30).float(), nodes.log_rate.float()
        posterior = (k, log_rate, nodes.given_alive, nodes.p_alive)
        present = (histories.silence, histories.total_time, histories.frequency)
        return cls(population.renewal, population.lifetime, theta, *posterior, *present)

    @classmethod
    def variational(cls, encoded: Encoded, q: Factors, draws: int) -> "ForecastState":
        silence = encoded.histories.silence
        log_k, log_rate = q.draw(encoded, -sobol(2, draws, silence.device).flip(0)[..., None].log())
        theta = {"shape_tau": q.remaining.shape, "scale_tau": (-q.remaining.log_rate).exp()}
        weight = torch.full_like(log_rate, 1 / draws)[None]
        p_alive = (-q.remaining.cumulative_hazard(silence.log())).exp()  # Eq. 38
        posterior = (log_k.exp().clamp(min=SMALLEST_K), log_rate[None], weight, p_alive)
        present = (silence, silence, encoded.histories.frequency)
        return cls(encoded.population.renewal, WeibullLifetime(), theta, *posterior, *present)

    def __getitem__(self, rows: Tensor) -> Self:
        tensors = {name: select(value, rows) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, theta=take(self.theta, rows), **tensors)  # type: ignore[arg-type]

    @cached_property
    def gap(self) -> CensoredITT:
        return CensoredITT(self.renewal, self.k, self.log_rate, self.silence.to(self.k.dtype))

    def wait(self, probability: Tensor) -> Tensor:
        """The quantile of the days to the next purchase, for someone who stays."""
        return self.gap.wait(probability)

    def survival(self, wait: Tensor, more: Tensor | int = 0) -> Tensor:
        """The chance of lasting `wait` more days and `more` more purchases, for someone alive now."""
        return self.lifetime.survival(self.theta, self.clock, self.bought, wait, more)

    def mean(self, values: Tensor) -> Tensor:
        """[B] the expectation of [J, K, B], in which those who have left count as zero."""
        return self.p_alive * (self.weight * values).sum((0, 1))

    def mean_rate(self) -> Tensor:
        """[B] the long-run purchases a day of someone who is alive."""
        return (above_floor(self.weight) * self.log_rate.clamp(max=60).exp()).sum((0, 1)).double()

    def resampled(self, draws: int) -> Self:
        """The same posterior as `draws` equally likely values in float32: K is `draws`, and J is one."""
        rates, ks, customers = self.weight.shape
        reached = (self.weight.flatten(0, 1).cumsum(0) * draws).round().long().clamp(max=draws)
        # Draw r falls on the first node whose running total passes r: count the nodes that end before it.
        ends = reached.new_zeros(draws + 1, customers).scatter_add(0, reached[:-1], torch.ones_like(reached[1:]))
        node = ends[:-1].cumsum(0)
        k = self.k.float().repeat(rates, 1).gather(0, node)
        log_rate = self.log_rate.float().view(rates * ks, -1).gather(0, node)[None]
        return replace(self, k=k, log_rate=log_rate, weight=k.new_full((), 1 / draws).expand_as(log_rate))
