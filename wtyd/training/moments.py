"""Starting values by the method of moments, for fits whose learning rate cannot move the parameters far."""

import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.model.lifetime.base import TimedLifetime
from wtyd.model.population import Population

FEWEST = 30  # customers to take a moment from
LOG_K_VARIANCE = 1.1  # times 1/n, of log k estimated from the spread of n log ITTs: a Gumbel's (kurtosis - 1) / 4


@torch.no_grad()
def match_moments(population: Population, histories: Histories) -> None:
    """Fit each Gamma prior to the crude estimates of frequent buyers, and the lifetime to how many still buy."""
    frequent = histories[(histories.frequency >= 3).nonzero()[:, 0]]
    if len(frequent) < FEWEST:
        return
    count, renewal = frequent.frequency.double(), population.renewal
    variance = frequent.log_gap_variance * count / (count - 1)
    k = renewal.concentration(variance.clamp(min=1e-4)).clamp(0.2, 50)
    start = _gamma("lambda", count / frequent.recency, renewal.squared_variation(k).clamp(max=3) / count)
    if renewal.regularity.per_customer:
        start |= _gamma("k", k, LOG_K_VARIANCE / (count - 1))
    population.assign(start).clamp()

    if isinstance(lifetime := population.lifetime, TimedLifetime):
        # Of those who are still there, 95% or more have bought within three of their mean ITTs.
        mean_itt = (histories.recency + (frequent.recency / count).median()) / (histories.frequency + 1)
        seen = histories.silence < 3 * mean_itt
        scale = next((i for i, each in enumerate(lifetime.parameters) if each.meaning), 0)
        tried = population.intercept.repeat(81, 1)
        tried[:, scale] += torch.linspace(-4, 4, 81)
        times = histories.total_time[:: len(histories) // 1000 + 1, None]
        alive = lifetime.log_lasting(population.theta(tried), 0 * times, times).exp().mean(0)
        population.intercept.copy_(tried[(alive - seen.double().mean()).abs().argmin()])
        population.clamp()


def _gamma(name: str, estimates: Tensor, noise: Tensor) -> dict[str, float]:
    """The Gamma whose log has the mean and variance of the log `estimates`, less their own `noise` variance."""
    weight = 1 / (noise + estimates.log().var())
    weight = weight / weight.sum()
    centre = weight @ estimates.log()
    shape = 0.5 + 1 / (weight @ ((estimates.log() - centre).square() - noise)).clamp(min=0.02)
    return {f"s_{name}": shape.item(), f"r_{name}": (shape.digamma() - centre).exp().item()}
