"""Forecasts (Eq. 41) from posteriors on a shared grid: the renewal tables' columns, thinned by the lifetime."""

import math

import torch
from torch import Tensor

from wtyd.durations import YEAR
from wtyd.inference.parallel import Columns
from wtyd.model.lifetime.base import CountedLifetime, Lifetime
from wtyd.model.parameters import Theta, take
from wtyd.model.renewal.discrete import Timeline
from wtyd.predict.options import ForecastOptions
from wtyd.predict.renewal_tables import RenewalTables

FAINT = 0.01  # with a smaller chance of buying, every interval that can be asked for is zero to zero


def expected_purchases(
    tables: RenewalTables, lifetime: Lifetime, theta: Theta, timeline: Timeline, weight: Tensor, p_alive: Tensor
) -> tuple[Tensor, Tensor]:
    """The chance that the next purchase falls in each cell [cells, B], and the purchases in the horizon's [I, B].

    `weight` [B, N] is the posterior given alive; the first result is given alive too.
    """
    histories, cells = timeline.histories, len(tables.middles)
    first, every = tables.average(weight, timeline.age).clamp_(min=0).split([cells, tables.inside])
    present, wait = (
        (theta, histories.total_time, histories.frequency),
        (tables.middles * timeline.days).float()[:, None],
    )
    stays = lifetime.survival(*present, wait, 0)
    first = first * stays
    if isinstance(lifetime, CountedLifetime):  # the counts give the total; this only spreads it over the cells
        made = every.cumsum(0) / first[: tables.inside].cumsum(0).clamp(min=1e-30) - 1
        later = (every - first[: tables.inside]).clamp(min=0) * lifetime.survival(*present, every, made.clamp(min=1))
        total = _by_count(tables, lifetime, theta, timeline, weight)[0].T @ _spacing(tables.counts)
        every = (
            first[: tables.inside] + later * ((total - first[: tables.inside].sum(0)) / (later.sum(0) + 1e-30)).relu()
        )
        return first, every * p_alive.float()
    return first, every * stays[: tables.inside] * p_alive.float()


def forecast(
    tables: RenewalTables,
    lifetime: Lifetime,
    theta: Theta,
    timeline: Timeline,
    weight: Tensor,
    p_alive: Tensor,
    options: ForecastOptions,
    ends: list[int],
) -> Columns:
    """The columns of `predict.forecast`. `ends` are the periods at which `by_period` is cut."""
    histories, days = timeline.histories, timeline.days
    first, by_cell = expected_purchases(tables, lifetime, theta, timeline, weight, p_alive)
    p_active = (p_alive * first[: tables.inside].sum(0)).clamp(max=p_alive)
    expected = by_cell.sum(0).double().clamp(max=tables.horizon * p_active).maximum(p_active)
    discount = (1 + options.discount) ** (tables.middles[: tables.inside] * (-days / YEAR))
    horizon = torch.full_like(p_alive, tables.horizon * days).float()
    stays = lifetime.survival(theta, histories.total_time, histories.frequency, horizon, 0).double()
    columns = {
        "p_active": p_active,
        "expected_purchases": expected,
        "discounted_purchases": (discount.float() @ by_cell).double().minimum(expected),
        "purchases_low": torch.zeros_like(expected),
        "purchases_high": torch.zeros_like(expected),
        "variance": expected * (2 * expected / p_active.clamp(min=1e-300) - 1 - expected),  # if geometric
        "p_alive_at_horizon": p_alive * stays,
        "median_wait": _median(first, tables.edges) * days,
        "rate_if_alive": (weight @ tables.long_run_rate).double() / days,
    }
    if len(rows := (p_active > (0 if isinstance(lifetime, CountedLifetime) else FAINT)).nonzero()[:, 0]):
        some = Timeline(histories[rows], days, timeline.clock, timeline.now[rows])
        own = take(theta, rows) if len(next(iter(theta.values()))) > 1 else theta
        at_least, leaves = _by_count(tables, lifetime, own, some, weight[rows])
        at_least = at_least.double() * (p_active[rows] / at_least[0].clamp(min=1e-30))
        spacing, tail = _spacing(tables.counts).double(), (1 - options.interval) / 2
        square = (spacing * (2 * tables.counts - 1)) @ at_least * (expected[rows] / (spacing @ at_least)) ** 2
        columns["variance"][rows] = (square - expected[rows].square()).clamp(min=0)
        columns["purchases_low"][rows] = _quantile(at_least, tables.counts, 1 - tail).clamp(max=tables.horizon)
        columns["purchases_high"][rows] = _quantile(at_least, tables.counts, tail).clamp(max=tables.horizon)
        columns["p_alive_at_horizon"][rows] *= (1 - leaves).clamp(min=0)
    if ends:
        columns["by_period"] = ((tables.shares(ends) @ by_cell) * (expected / by_cell.sum(0).clamp(min=1e-37))).T
    return columns


def _by_count(
    tables: RenewalTables, lifetime: Lifetime, theta: Theta, timeline: Timeline, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """Given alive: the chance [M, B] of each count or more, and [B] that of leaving at one of those purchases."""
    chance, mean, square = tables.average(weight, timeline.age, by_count=True).chunk(3)
    chance = chance.clamp(1e-12, 1)
    mean = (mean / chance).clamp(0, 1)
    spread = (square / chance - mean.square()).clamp(min=0).sqrt()
    # A two-point rule for the chance of lasting until that purchase.
    times = torch.stack([mean - spread, mean + spread]).clamp(0, 1) * tables.readings[tables.inside].float()
    if tables.clock.speeds is not None:
        marks = torch.linspace(0, 1, 65, dtype=torch.float64, device=times.device) * tables.readings[tables.inside]
        waits = (tables.clock.period(tables.clock.middle(marks.new_tensor(tables.now)) + marks) - tables.now).float()
        times = waits[(times * (64 / marks[-1].float()) + 0.5).long().clamp(max=64)]
    present, counts = (theta, timeline.histories.total_time, timeline.histories.frequency), tables.counts[:, None]
    made = chance * lifetime.survival(*present, times * timeline.days, counts - 1).mean(0)
    if not isinstance(lifetime, CountedLifetime):
        return made.cummin(0).values, made.new_zeros(())
    return made, _spacing(tables.counts) @ (made - chance * lifetime.survival(*present, chance, counts))


def _spacing(counts: Tensor) -> Tensor:
    """[M] weights that sum a function of the count over all counts, from its values at these."""
    padded = torch.cat([counts[:1] - 1, counts, counts[-1:] + 1])
    return ((padded[2:] - padded[:-2]) / 2).float()


def _quantile(at_least: Tensor, counts: Tensor, level: float) -> Tensor:
    """[B] the largest count whose chance, or that of more, is above `level`."""
    above = (at_least > level).sum(0)
    left, right = (above - 1).clamp(min=0), above.clamp(max=len(counts) - 1)
    high, low = (at_least.gather(0, side[None])[0] for side in (left, right))
    share = ((high - level) / (high - low).clamp(min=1e-300)).clamp(0, 1 - 1e-9)
    return torch.lerp(counts[left], counts[right], share).floor() * (above > 0)


def _median(chances: Tensor, edges: Tensor) -> Tensor:
    """[B] in whole periods, from the chances [cells, B] of the cells."""
    running = chances.cumsum(0)
    half = running[-1] / 2
    cell = (running < half).sum(0).clamp(max=len(running) - 1)
    over = (running.gather(0, cell[None])[0] - half) / chances.gather(0, cell[None])[0].clamp(min=math.exp(-80))
    return torch.lerp(edges[cell + 1], edges[cell], over.double().clamp(0, 1)).ceil().clamp(min=1)
