"""Draw customers from the model."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.model.renewal.base import Renewal


@dataclass(frozen=True)
class Latents:
    """What the log never shows about B customers. Every field is [B]."""

    k: Tensor
    rate: Tensor
    lifetime: Tensor  # days; infinite where lives end at a purchase
    most_repeats: Tensor  # infinite where lives run on the clock

    def __getitem__(self, rows: Tensor) -> "Latents":
        return Latents(self.k[rows], self.rate[rows], self.lifetime[rows], self.most_repeats[rows])


@torch.no_grad()
def draw_latents(population: Population, theta: Theta, rng: np.random.Generator) -> Latents:
    def gamma(shape: Tensor, rate: Tensor) -> Tensor:
        return torch.from_numpy(rng.standard_gamma(shape.numpy())).clamp(min=1e-30) / rate

    rate = gamma(theta["s_lambda"], theta["r_lambda"])
    k = gamma(theta["s_k"], theta["r_k"]) if population.renewal.regularity.per_customer else theta["k"]
    noise = torch.from_numpy(rng.standard_exponential(len(rate)))
    return Latents(k.clamp(min=0.05), rate, *population.lifetime.sample(theta, noise))


@torch.no_grad()
def draw_histories(
    renewal: Renewal, latents: Latents, total_time: Tensor, rng: np.random.Generator, covariates: Tensor | None = None
) -> Histories:
    """Each customer's purchases over their first `total_time` [B] days."""
    customers = len(total_time)
    end = torch.minimum(total_time, latents.lifetime)
    rows, clock, drawn = torch.arange(customers), torch.zeros_like(end), 0
    owners, kept_gaps = [], []
    while len(rows):
        # Rounds lengthen as customers finish, so the heaviest buyer costs a few rounds, not one a purchase.
        ahead = max(min(drawn + 1, 2**22 // len(rows)), 1)
        noise = torch.from_numpy(rng.standard_exponential((len(rows), ahead)))
        gaps = renewal.log_quantile(noise.log(), latents.k[rows, None]).exp() / latents.rate[rows, None]
        times = clock[:, None] + gaps.cumsum(1)
        number = torch.arange(drawn + 1, drawn + ahead + 1)
        made = (times <= end[rows, None]) & (number <= latents.most_repeats[rows, None])
        owners.append(rows.repeat_interleave(made.sum(1)))
        kept_gaps.append(gaps[made].clamp(min=1e-300))
        rows, clock, drawn = rows[made[:, -1]], times[made[:, -1], -1], drawn + ahead

    owner, order = torch.cat(owners).sort(stable=True)
    gaps = torch.cat(kept_gaps)[order]
    return Histories(
        gaps,
        owner.bincount(minlength=customers),
        torch.zeros_like(end).index_add(0, owner, gaps),
        total_time,
        end.new_zeros(customers, 0) if covariates is None else covariates,
    )
