"""Gaps as a log sees them: in whole periods, on the purchase clock, and perhaps lapses.

A purchase sits in the middle of its period, and the next one in the same period is not seen. So with S the
survival of a gap, one that starts in a period of speed v and ends in one of speed u, x later on the clock, has chance
[S(x - u/2) - S(x + u/2)] / S(v/2). That takes the place of the density in Eq. 45.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from wtyd.caching import cached_property
from wtyd.data.histories import Histories
from wtyd.data.periods import Periods
from wtyd.model.clock import Clock, ClockTime
from wtyd.model.renewal.base import Renewal
from wtyd.model.renewal.lapses import Component
from wtyd.numerics import fast_math

SURE = 30.0  # a habit with this cumulative hazard in half a period buys in every one; a faster one looks the same
SMALLEST_K = 0.02  # below this, gaps of a period or more all follow much the same power law
TINY = 1e-300
_LOG_FLOORS = {torch.float64: -690.0, torch.float32: -70.0}  # of the chance of a component
_SURVIVAL_MARGIN = 22.0  # nats. With equal floors, any gap would seem certain wherever its opening was at the floor too
_SUMMED = 8  # periods of a mean gap that are summed; the rest is an integral


def fastest_log_rate(renewal: Renewal, k: Tensor) -> Tensor:
    """Of purchases a period, beyond which all habits with this `k` look the same."""
    return renewal.log_quantile(torch.full_like(k, math.log(SURE)), k.detach()) + math.log(2)


class PeriodLaw:
    """The law of a gap, in periods of `days` days, at nodes `k` and `log_rate` (a day). Arguments broadcast."""

    def __init__(self, renewal: Renewal, others: Sequence[Component], days: float, k: Tensor, log_rate: Tensor) -> None:
        k = k.clamp(min=SMALLEST_K)
        self.renewal, self.k = renewal, k
        self.log_rate = torch.minimum(log_rate + math.log(days), fastest_log_rate(renewal, k))
        parts = [other(-log_rate) for other in others]
        odds = [log_odds.exp() for log_odds, _, _ in parts]
        self.habit = 1 / sum(odds, log_rate.new_ones(()))
        self.others = [
            (self.habit * each, log_median - math.log(days), spread)
            for each, (_, log_median, spread) in zip(odds, parts, strict=True)
        ]

    def log_survival(self, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """A `dtype` of float32 is quicker where there are other components, but has a far higher floor."""
        log_x = x.log()
        if not self.others:
            return self.renewal.log_survival(log_x + self.log_rate, self.k)
        dtype = dtype or torch.result_type(log_x, self.log_rate)
        log_habit = self.renewal.log_survival(log_x.to(dtype) + self.log_rate.to(dtype), self.k.to(dtype))
        habit = _exp(log_habit, dtype, _SURVIVAL_MARGIN)
        return self._log_mixed(habit, [_above(log_x.to(dtype), *law) for _, *law in self.others])

    def log_between(self, start: Tensor, width: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The log chance of a length from `start` to `start + width`. For `dtype`, see `log_survival`."""
        low, high = start.log(), (start + width).log()
        before, after = (self.renewal.log_survival(each + self.log_rate, self.k) for each in (low, high))
        ended = (after - before).clamp(min=-40).expm1().neg()
        if not self.others:
            return before + ended.clamp(min=TINY).log()
        dtype = dtype or before.dtype
        habit = (_exp(before, dtype) * ended.to(dtype)).clamp(min=math.exp(_LOG_FLOORS[dtype]))
        return self._log_mixed(habit, [_within(low, high, dtype, *law) for _, *law in self.others])

    def long_pause(self, age: Tensor, further: float) -> Tensor:
        """The chance that a gap which has reached `age` is no habit's, and will last over so many `further` periods."""
        log_end, reached = (age + further).log(), fast_math.exp(self.log_survival(age)).clamp(min=TINY)
        return (sum(weight * _above(log_end, *law) for weight, *law in self.others) / reached).clamp(max=1)

    def between(self, start: Tensor, end: Tensor, share: Tensor, given: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each component, its chance of a length from `start` to `end` over exp(`given`), and such lengths.

        The lengths [V, ...] are its quantiles at `share` [V, 1, ...] of that chance.
        """
        low, high = start.log(), end.log()
        before, after = (self.renewal.log_survival(each + self.log_rate, self.k) for each in (low, high))
        ended = -(after - before).clamp(max=0).expm1()
        found = [(self.habit * (before - given).clamp(max=600).exp() * ended, self._habit_at(before, ended * share))]
        for weight, *law in self.others:
            above, chance = _above(low, *law), (_above(low, *law) - _above(high, *law)).clamp(min=0)
            found.append((weight * chance * (-given).clamp(max=600).exp(), _length(above - chance * share, *law)))
        return [(chance, length.maximum(start).minimum(end)) for chance, length in found]

    def draw(self, beyond: Tensor, pick: Tensor, uniform: Tensor) -> Tensor:
        """A length over `beyond`, from two uniforms: `pick` chooses the component."""
        log_x = beyond.log()
        before = self.renewal.log_survival(log_x + self.log_rate, self.k)
        length, total = self._habit_at(before, uniform), self.habit * before.exp()
        tails = [(weight, _above(log_x, *law), law) for weight, *law in self.others]
        threshold = pick * sum((weight * above for weight, above, _ in tails), total)
        for weight, above, law in tails:
            length = torch.where(threshold > total, _length(above * (1 - uniform), *law), length)
            total = total + weight * above
        return length.maximum(beyond)

    def pace(self, speeds: Tensor) -> Tensor:
        """[U, ...] long-run purchase periods for each unit of the clock's time, at each of `speeds` [U]."""
        speeds, axes = speeds.clamp(0.01, 100), [1] * self.log_rate.dim()
        knots = torch.arange(-2.6, 16, 0.15, dtype=speeds.dtype, device=speeds.device).view(-1, *axes)
        area = (self.log_survival(knots.exp()) + knots).clamp(min=-600).exp() * 0.15
        beyond = area.flip(0).cumsum(0).flip(0) - area / 2
        place = ((_SUMMED * speeds).log() + 2.6) / 0.15
        tail = torch.lerp(beyond[place.long()], beyond[place.long() + 1], place.frac().view(-1, *axes))
        halves = torch.arange(0.5, _SUMMED, dtype=speeds.dtype, device=speeds.device)[:, None] * speeds
        survival = self.log_survival(halves.view(*halves.shape, *axes)).clamp(min=-600).exp()
        return survival[0] / (speeds.view(-1, *axes) * survival.sum(0) + tail)

    def _habit_at(self, log_survival: Tensor, share: Tensor) -> Tensor:
        hazard = (-log_survival - torch.log1p(-share)).clamp(min=TINY)
        return (self.renewal.log_quantile(hazard.log(), self.k) - self.log_rate).clamp(max=60).exp()

    def _log_mixed(self, habit: Tensor, others: list[Tensor]) -> Tensor:
        """From an event's chance under the habit and under each other component."""
        total = self.habit.to(habit.dtype) * habit
        for (weight, _, _), chance in zip(self.others, others, strict=True):
            total = torch.addcmul(total, weight.to(habit.dtype), chance)
        return total.log()


def _exp(log_chance: Tensor, dtype: torch.dtype, margin: float = 0.0) -> Tensor:
    return fast_math.exp(log_chance.to(dtype).clamp(min=_LOG_FLOORS[dtype] + margin))


def _above(log_x: Tensor, log_median: Tensor, spread: Tensor) -> Tensor:
    """A log-normal's survival function, in the type of `log_x`."""
    scale = (1 / (spread * math.sqrt(2))).to(log_x.dtype)
    return _erfc((log_x - log_median.to(log_x.dtype)) * scale) / 2


def _within(low: Tensor, high: Tensor, dtype: torch.dtype, log_median: Tensor, spread: Tensor) -> Tensor:
    """A log-normal's chance between two logs."""
    scale = 1 / (spread * math.sqrt(2))
    # The law is symmetric, and its upper tail keeps its digits.
    distance = (((low + high) / 2 * scale).to(dtype) - (log_median * scale).to(dtype)).abs()
    # The difference of two tails would lose them over a very narrow span, so that takes its share of a wider one.
    half = (high - low) / 2 * scale
    wider = half.clamp(min=torch.finfo(dtype).eps ** (1 / 3))
    chance = _erfc(distance - wider.to(dtype)) - _erfc(distance + wider.to(dtype))
    return chance.relu() * (half / wider / 2).to(dtype)


def _erfc(x: Tensor) -> Tensor:
    """It stops short of the denormal numbers, which are slow."""
    farthest = math.sqrt(-_LOG_FLOORS[x.dtype] - 4)
    return torch.special.erfc(torch.nn.functional.hardtanh(x, -6, farthest))


def _length(above: Tensor, log_median: Tensor, spread: Tensor) -> Tensor:
    return (log_median - spread * torch.special.ndtri(above.clamp(TINY, 1 - 1e-16))).clamp(max=60).exp()


@dataclass(frozen=True)
class Timeline:
    """The purchases of snapped `histories`, as periods and as lengths on the purchase clock."""

    histories: Histories
    days: float  # in a period
    clock: ClockTime
    now: Tensor  # [B] the last period seen

    @classmethod
    def of(cls, histories: Histories, periods: Periods, clock: Clock, ahead: int, steady: Tensor) -> "Timeline":
        """The customers who are `steady` [B] keep the calendar's time."""
        now = periods.index(histories.now)
        if clock.steady or steady.all():
            return cls(histories, periods.days, ClockTime(), now)
        first = float((now - histories.total_time / periods.days).min().round())
        time = clock.over(periods, first, float(now.max()) + ahead)
        if steady.any():  # they are moved to a stretch of the clock that is added for them, and runs at speed one
            assert time.speeds is not None
            speeds, now = torch.cat([time.speeds, torch.ones_like(time.speeds)]), now + steady * len(time.speeds)
            time = ClockTime(first, speeds, speeds.cumsum(0))
        return cls(histories, periods.days, time, now)

    @cached_property
    def silence(self) -> Tensor:
        """[B] whole periods since the last purchase."""
        return (self.histories.silence / self.days).round()

    @cached_property
    def last(self) -> Tensor:
        """[B] the period of the last purchase."""
        return self.now - self.silence

    @cached_property
    def last_dates(self) -> tuple[Tensor, Tensor]:
        """The different periods of last purchases, and [B] each customer's place among them."""
        return self.last.unique(return_inverse=True)

    @cached_property
    def age(self) -> Tensor:
        """[B] the censored gap's length so far."""
        return self.reached(self.silence)

    @cached_property
    def quiet(self) -> Tensor:
        """[B] whole periods from the last purchase to a known end, or else to now."""
        return (self.histories.quiet / self.days).round()

    @cached_property
    def bought(self) -> Tensor:
        """[G] the period of each repeat purchase."""
        histories = self.histories
        born = self.now - (histories.total_time / self.days).round()
        return (histories.elapsed / self.days).round_().add_(histories.by_gap(born))

    def reached(self, periods: Tensor | float) -> Tensor:
        """[..., B] the censored gap's length at the end of so many `periods` after the last purchase."""
        return self.clock.end(self.last + periods) - self.clock.middle(self.last)

    def gaps(self) -> tuple[Tensor, Tensor, Tensor]:
        """[G] each gap's length when its first period ends and when its last begins, and the last's width."""
        histories, clock = self.histories, self.clock
        length = (histories.gaps / self.days).round()
        if clock.speeds is None:
            return torch.full_like(length, 0.5), length - 0.5, torch.ones_like(length)
        opening, start = (
            clock.speed(self.bought - length) / 2,
            clock.end(self.bought - 1) - clock.middle(self.bought - length),
        )
        # A fast and sharp habit's log survival can be so large there that any rounding between the two would tell.
        return opening, torch.where(length == 1, opening, start), clock.speed(self.bought)
