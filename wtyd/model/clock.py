"""The purchase clock. Gaps run on it, and it runs faster in the high season and in a promotion.

It all but stops in a hole of the log.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from wtyd.data.periods import Periods
from wtyd.durations import YEAR
from wtyd.model.additions import Addition
from wtyd.model.structure import EventCalendar, Structure

KNOTS = 24
# Prior standard deviations of the log speed: between knots half a month apart, and of each knot.
STEP_SD, LEVEL_SD = 0.15, 0.3
SLOWEST = math.exp(-6)  # the speed in a hole that has no purchases at all, which is an event's slowest too


class Season(Addition):
    """A log speed for each day of the year, linear between knots. The speed has mean one."""

    def __init__(self) -> None:
        eye = torch.eye(KNOTS, dtype=torch.float64)
        steps = eye - eye.roll(1, 0)
        super().__init__([(0, -3, 3)] * KNOTS, steps.T @ steps / STEP_SD**2 + eye / LEVEL_SD**2)

    def forward(self, days: Tensor) -> Tensor:
        year = (torch.arange(365, dtype=days.dtype, device=days.device) + 0.5) * YEAR / 365
        return self._curve(days) - self._curve(year).exp().mean().log()

    def _curve(self, days: Tensor) -> Tensor:
        place = days / YEAR % 1 * KNOTS
        left = place.long()
        return torch.lerp(self.values[left % KNOTS], self.values[(left + 1) % KNOTS], place - left)


class Events(Addition):
    """A time-varying covariate for each event of the calendar, with an effect on the log speed."""

    def __init__(self, calendar: EventCalendar) -> None:
        count = len(calendar.names)
        super().__init__([(0, -6, 4)] * count, torch.eye(count, dtype=torch.float64) / 4)
        self.names, self.calendar = calendar.names, calendar

    def forward(self, days: Tensor) -> Tensor:
        """`days` [D] are consecutive."""
        design, first = torch.zeros(len(days), len(self.names), dtype=days.dtype), math.floor(days[0])
        for name, start, end, value in self.calendar.spans:
            if name in self.names:
                during = slice(max(int(start) - first, 0), max(int(end) + 1 - first, 0))
                design[during, self.names.index(name)] = value / self.calendar.unit(name)
        return (design.to(days.device) @ self.values).clamp(-6, 4)


@dataclass(frozen=True)
class ClockTime:
    """The clock over a run of periods from `first` on, in periods. Without `speeds` it keeps the calendar's time."""

    first: float = 0.0
    speeds: Tensor | None = None  # [D]
    ends: Tensor | None = None  # [D], their running sum

    def speed(self, period: Tensor) -> Tensor:
        return torch.ones_like(period) if self.speeds is None else _at(self.speeds, self._place(period))

    def end(self, period: Tensor) -> Tensor:
        """The reading when a whole `period` ends. Past the run the clock has speed one."""
        if self.ends is None:
            return period + 0.5
        place = self._place(period)
        return _at(self.ends, place) + (period - self.first - place)

    def middle(self, period: Tensor) -> Tensor:
        if self.ends is None or self.speeds is None:
            return period
        place = self._place(period)
        return _at(self.ends - self.speeds / 2, place) + (period - self.first - place)

    def period(self, reading: Tensor) -> Tensor:
        """The inverse of `middle`, with fractions: round it for the period that holds the reading."""
        if self.ends is None or self.speeds is None:
            return reading
        place = torch.searchsorted(self.ends.detach(), reading.detach().contiguous()).clamp(max=len(self.ends) - 1)
        return self.first + place + 0.5 + (reading - _at(self.ends, place)) / _at(self.speeds, place)

    def _place(self, period: Tensor) -> Tensor:
        assert self.speeds is not None
        return (period - self.first).long().clamp(0, len(self.speeds) - 1)


class Clock(nn.Module):
    holes: Tensor  # [H, 3] each one's first day, last day and share of the usual purchases

    def __init__(self, structure: Structure | None) -> None:
        super().__init__()
        self.season = Season() if structure and "season" in structure.additions else None
        calendar = structure.calendar if structure else None
        self.events = Events(calendar) if calendar and calendar.names else None
        holes = torch.tensor(structure.holes if structure else (), dtype=torch.float64).view(-1, 3)
        self.register_buffer("holes", holes, persistent=False)

    @property
    def steady(self) -> bool:
        return self.season is None and self.events is None and not len(self.holes)

    def over(self, periods: Periods, first: float, last: float) -> ClockTime:
        """From period `first` to `last`, and a little further. A period's speed is the mean of its days'."""
        if self.steady:
            return ClockTime()
        like = self.holes
        starts = periods.start(torch.arange(first, last + 6, dtype=like.dtype, device=like.device))
        opening = math.floor(starts[0])
        days = torch.arange(opening, math.floor(starts[-1]) + 1, dtype=like.dtype, device=like.device) + 0.5
        speed = torch.stack([self._log_speed_in_holes(days), *(part(days) for part in self.children())]).sum(0).exp()
        day = (starts - opening).long()
        readings = speed.cumsum(0)[day] - speed[day] * (1 - (starts - opening - day))
        speeds = readings.diff() / starts.diff()
        return ClockTime(first, speeds, speeds.cumsum(0))

    def _log_speed_in_holes(self, days: Tensor) -> Tensor:
        first, last, share = self.holes.T[:, :, None]
        return (((first < days) & (days < last + 1)) * share.clamp(min=SLOWEST).log()).sum(0)


def _at(values: Tensor, places: Tensor) -> Tensor:
    """`values[places]`, but several times as quick, and so is its gradient."""
    return values.index_select(0, places.flatten()).view(places.shape)
