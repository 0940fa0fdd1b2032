"""Forecasts (Eq. 41) from posteriors on a shared grid: the renewal tables' columns, thinned by the lifetime."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wtyd.durations import YEAR
from wtyd.engines.options import ForecastOptions
from wtyd.engines.periodic.renewal_tables import RenewalTables
from wtyd.inference.parallel import Columns
from wtyd.model.lifetime.base import CountedLifetime, Lifetime
from wtyd.model.parameters import Theta
from wtyd.model.renewal.discrete import Timeline

FAINT = 0.01  # with a smaller chance of buying, every interval that can be asked for is zero to zero


@dataclass(frozen=True)
class Posterior:
    """B customers, with their posteriors given that they are alive. Forecasts are quickest in order of `age`."""

    lifetime: Lifetime
    theta: Theta  # [B], or [1] for everyone
    days: float  # in a period
    weight: Tensor  # [B, N], adding up to one
    p_alive: Tensor
    age: Tensor  # of the censored gap, on the clock
    total_time: Tensor
    bought: Tensor

    @classmethod
    def of(cls, lifetime: Lifetime, theta: Theta, timeline: Timeline, weight: Tensor, p_alive: Tensor) -> "Posterior":
        histories = timeline.histories
        return cls(
            lifetime, theta, timeline.days, weight, p_alive, timeline.age, histories.total_time, histories.frequency
        )

    @staticmethod
    def joined(parts: Sequence[tuple[Tensor, "Posterior"]]) -> tuple[Tensor, "Posterior"]:
        """Several groups, each with its rows, as one."""
        rows, posteriors = zip(*parts, strict=True)
        first = posteriors[0]
        if len(parts) == 1:
            return parts[0]
        names = [name for name, each in vars(first).items() if isinstance(each, Tensor)]
        own = {name: torch.cat([getattr(each, name) for each in posteriors]) for name in names}
        theta = {
            name: torch.cat([each.theta[name].expand(len(each.age)) for each in posteriors]) for name in first.theta
        }
        return torch.cat(rows), replace(first, theta=theta, **own)

    def __getitem__(self, rows: Tensor) -> "Posterior":
        """`rows` are rising."""
        if len(rows) == len(self.age):
            return self
        own = {name: each.index_select(0, rows) for name, each in vars(self).items() if isinstance(each, Tensor)}
        theta = {name: values.expand(len(self.age))[rows] for name, values in self.theta.items()}
        return replace(self, theta=theta, **own)  # type: ignore[arg-type]

    @property
    def counted(self) -> bool:
        return isinstance(self.lifetime, CountedLifetime)

    def survival(self, periods: Tensor, more: Tensor | int = 0) -> Tensor:
        """The chance of lasting so many more `periods` and `more` purchases."""
        return self.lifetime.survival(self.theta, self.total_time, self.bought, periods.float() * self.days, more)


def expected_purchases(tables: RenewalTables, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """Given alive: the next purchase's chance in each cell [cells, B], and the purchases in each [I, B]."""
    inside, stays = tables.inside, posterior.survival(tables.middles[:, None])
    first, every = tables.average(posterior.weight, posterior.age).clamp_(min=0).split([len(tables.middles), inside])
    if not posterior.counted:
        return first * stays, every * stays[:inside]
    # The counts give the total. This only spreads what follows the first purchase over the cells.
    made = every.cumsum(0) / first[:inside].cumsum(0).clamp(min=1e-30) - 1
    later = (every - first[:inside]).clamp(min=0) * posterior.survival(every, made.clamp(min=1))
    rest = spacing_of(tables.counts) @ _by_count(tables, posterior)[0] - first[:inside].sum(0)
    return first, first[:inside] + later * (rest / (later.sum(0) + 1e-30)).relu()


def forecast(tables: RenewalTables, posterior: Posterior, options: ForecastOptions, ends: list[int]) -> Columns:
    """The columns of `Engine.score` that look ahead. `ends` are the periods at which `by_period` is cut."""
    p_alive, days = posterior.p_alive, posterior.days
    first, by_cell = expected_purchases(tables, posterior)
    p_active, total = p_alive * first[: tables.inside].sum(0).clamp(max=1), by_cell.sum(0).clamp(min=1e-37)
    expected = (p_alive * total).clamp(max=tables.horizon * p_active).maximum(p_active)
    discount = (1 + options.discount) ** (tables.middles[: tables.inside] * (-days / YEAR))
    columns = {
        "p_active": p_active,
        "expected_purchases": expected,
        "discounted_purchases": expected * (discount.float() @ by_cell / total).clamp(max=1)
        if options.discount
        else expected,
        "purchases_low": torch.zeros_like(expected),
        "purchases_high": torch.zeros_like(expected),
        "variance": expected * (2 * expected / p_active.clamp(min=1e-300) - 1 - expected),  # if geometric
        "p_alive_at_horizon": p_alive * posterior.survival(torch.full_like(p_alive, tables.horizon)),
        "median_wait": _median(first, tables.edges) * days,
        "rate_if_alive": (posterior.weight @ tables.long_run_rate).double() / days,
    }
    if not options.shape_only and len(rows := (p_active > (0 if posterior.counted else FAINT)).nonzero()[:, 0]):
        at_least, leaves = _by_count(tables, posterior[rows])
        at_least = at_least.double() * (p_active[rows] / at_least[0].clamp(min=1e-30))
        spacing, tail = spacing_of(tables.counts).double(), (1 - options.interval) / 2
        square = (spacing * (2 * tables.counts - 1)) @ at_least * (expected[rows] / (spacing @ at_least)) ** 2
        columns["variance"][rows] = (square - expected[rows].square()).clamp(min=0)
        columns["purchases_low"][rows] = count_quantile(at_least, tables.counts, 1 - tail).clamp(max=tables.horizon)
        columns["purchases_high"][rows] = count_quantile(at_least, tables.counts, tail).clamp(max=tables.horizon)
        columns["p_alive_at_horizon"][rows] *= (1 - leaves).clamp(min=0)
    if ends:
        columns["by_period"] = ((tables.shares(ends) @ by_cell) * (expected / total)).T
    return columns


def median_wait(tables: RenewalTables, posterior: Posterior) -> Tensor:
    """[B] that column of `forecast` alone."""
    first = tables.average(posterior.weight, posterior.age, "first").clamp_(min=0)
    if not posterior.counted:
        first = first * posterior.survival(tables.middles[:, None])
    return _median(first, tables.edges) * posterior.days


def _by_count(tables: RenewalTables, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """Given alive: the chance [M, B] of each count or more, and [B] that of leaving at one of those purchases."""
    chance, mean, square = tables.average(posterior.weight, posterior.age, "by_count").chunk(3)
    chance = chance.clamp(1e-12, 1)
    mean = (mean / chance).clamp(0, 1)
    spread = (square / chance - mean.square()).clamp(min=0).sqrt()
    # A two-point rule for the chance of lasting until that purchase.
    times, counts = torch.stack([mean - spread, mean + spread]).clamp(0, 1), tables.counts[:, None]
    made = chance * posterior.survival(tables.periods_at(times), counts - 1).mean(0)
    if not posterior.counted:
        return made, made.new_zeros(())
    return made, spacing_of(tables.counts) @ (made - chance * posterior.survival(chance, counts))


def spacing_of(counts: Tensor) -> Tensor:
    """[M] weights that sum a function of the count over all counts, from its values at these."""
    padded = torch.cat([counts[:1] - 1, counts, counts[-1:] + 1])
    return ((padded[2:] - padded[:-2]) / 2).float()


def count_quantile(at_least: Tensor, counts: Tensor, level: float) -> Tensor:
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
