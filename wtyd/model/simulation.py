"""Draw customers from the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.data.periods import Periods
from wtyd.durations import YEAR
from wtyd.model.clock import KNOTS
from wtyd.model.parameters import Theta
from wtyd.model.population import Population
from wtyd.model.renewal.base import Renewal
from wtyd.model.schedules.cycles import USUAL_CYCLES
from wtyd.model.schedules.simulation import draw_scheduled
from wtyd.model.structure import Structure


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
    rate = population.heterogeneity.rate(theta).sample(rng)
    if population.renewal.regularity.per_customer:
        k = population.heterogeneity.regularity(theta).sample(rng)
    else:
        k = theta["k"]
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


@torch.no_grad()
def draw_purchases(
    population: Population, latents: Latents, born: Tensor, end: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each purchase's customer and date, for customers `born` [B] before `end`; first purchases come first.

    Dates are days since 1970. A whole-period model dates each purchase to the start of its period.
    """
    rows, periods = torch.arange(len(born)), population.periods
    if not periods:
        drawn = draw_histories(population.renewal, latents, end - born, rng)
        return torch.cat([rows, drawn.owner]).numpy(), torch.cat([born, born[drawn.owner] + drawn.elapsed]).numpy()
    at, final = periods.index(born), periods.index(born.new_tensor([end - 1e-4])).item()
    clock, last = population.clock.over(periods, at.min().item(), final), (at + latents.lifetime / periods.days)
    made, scheduled = [(rows, at)], []
    if schedules := population.schedules:
        is_member = torch.from_numpy(rng.random(len(rows))) < schedules.values.sigmoid()
        member, date = draw_scheduled(schedules, periods.start(at[is_member]).long().numpy(), math.ceil(end) - 1, rng)
        scheduled.append((rows[is_member][member], periods.index(torch.from_numpy(date).double())))
        rows, at = rows[~is_member], at[~is_member]
    while len(rows):
        law = population.period_law(latents.k[rows], latents.rate[rows].log())
        length = law.draw(clock.speed(at) / 2, *torch.from_numpy(rng.random((2, len(rows)))))
        at = clock.period(clock.middle(at) + length).round().maximum(at + 1)
        kept = (at <= last[rows].clamp(max=final)) & (len(made) <= latents.most_repeats[rows])
        rows, at = rows[kept], at[kept]
        made.append((rows, at))
    who, period = (torch.cat(column) for column in zip(*made, *scheduled, strict=True))
    return who.numpy(), periods.start(period).numpy()


@torch.no_grad()
def with_example_additions(population: Population, additions: Sequence[str]) -> Population:
    """A copy in whole days with these additions: a season that peaks in December, and components as they start."""
    structure = Structure(Periods(), today=0.0, span=4 * YEAR, typical_gap=1 / population.mean_rate())
    cycles = population.heterogeneity.cycles or USUAL_CYCLES
    population = population.with_structure(replace(structure, cycles=cycles).adding(*additions))
    if season := population.clock.season:
        season.values.copy_(0.5 * (2 * math.pi * (torch.arange(KNOTS) / KNOTS - 11 / 12)).cos())
    return population
