"""The whole periods in which a log sees time: days, weeks or months."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from wtyd.data.histories import Histories
from wtyd.data.window import Window
from wtyd.durations import YEAR

MONTH = YEAR / 12
FEWEST_DATES = 4  # with fewer, a common divisor of their differences may be chance
_SLACK = 1e-6  # of a period: sums of gaps carry rounding


@dataclass(frozen=True)
class Periods:
    """Period 0 starts at `anchor`, in days since 1970; or in months, if a period is so many calendar `months`."""

    days: float = 1.0
    anchor: float = 0.0
    months: int = 0

    @classmethod
    def detect(cls, times: np.ndarray, window: Window, resolution: float) -> "Periods":
        """The coarsest periods on which all of `times` fall. They were merged to `resolution` days at least."""
        if window.period:
            return cls(window.period, 0.0 if window.time_unit_days else -3.0)  # as purchases were merged
        dates = np.sort(pd.unique(times))
        if len(dates) < FEWEST_DATES or (dates % 1).any():
            return cls(resolution)
        days, unit = dates.astype(np.int64), window.time_unit_days
        if unit and unit % 1 and unit > 2 and (abs(days - (days / unit).round() * unit) < 1).all():
            return cls(unit, -1.0)  # whole months or years as plain numbers, floored to the day
        months = days.astype("datetime64[D]").astype("datetime64[M]")
        into, left = days - months.astype("datetime64[D]").astype(int), (months + 1).astype("datetime64[D]").astype(int)
        if not unit and ((into == into.max()) | (left - days == 1)).all() and np.diff(months).astype(int).all():
            step = int(np.gcd.reduce(np.diff(months).astype(int)))
            return cls(step * MONTH, float(months[0].astype(int) % step), step)
        step = int(np.gcd.reduce(np.diff(days)))
        return cls(float(step), float(days[0] % step)) if step > 1 else cls(resolution)

    @property
    def name(self) -> str:
        names = {1 / 24: "hours", 1: "days", 7: "weeks", MONTH: "months", 3 * MONTH: "quarters", YEAR: "years"}
        return names.get(self.days, f"periods of {self.days:.4g} days")

    def index(self, times: Tensor) -> Tensor:
        """The period that holds each time, as a whole float."""
        if not self.months:
            return (times - self.anchor).div(self.days).add_(_SLACK).floor_()
        days = (times + _SLACK).floor().long().cpu().numpy().astype("datetime64[D]")
        return torch.as_tensor((days.astype("datetime64[M]").astype(int) - self.anchor) // self.months).to(times)

    def start(self, index: Tensor) -> Tensor:
        """When each period begins, in days since 1970."""
        if not self.months:
            return self.anchor + index * self.days
        months = (self.anchor + index * self.months).long().cpu().numpy().astype("datetime64[M]")
        return torch.as_tensor(months.astype("datetime64[D]").astype(int)).to(index)

    def within(self, now: float, days: float) -> int:
        """How many periods begin in the `days` after `now`. A length such as 12mo counts its whole periods."""
        if days % 1:
            return math.floor(days / self.days + 0.01)
        return int(self.index(torch.tensor([now, now + days], dtype=torch.float64)).diff())

    def snap(self, histories: Histories, today: float) -> Histories:
        """With one purchase a period, every time a whole number of periods, and `now` in the middle of its own.

        Histories with no date are taken to end `today`.
        """
        now = histories.now.nan_to_num(today)
        born, last = now - histories.total_time, self.index(now)
        middle = self.start(last) + self.days / 2
        ended = histories.ended
        if (has_ended := histories.has_ended).any():
            periods = self.index(torch.where(has_ended, born + ended, born)) - self.index(born)
            ended = torch.where(has_ended, self.days * periods, ended)
        if self.days == 1 and not histories.gaps.frac().any():
            return replace(histories, total_time=last - self.index(born), now=middle, ended=ended)
        first, bought = self.index(born), self.index(born[histories.owner] + histories.elapsed)
        gaps = self.days * (bought - torch.where(histories.position > 0, bought.roll(1), first[histories.owner]))
        counts = (histories.sum((gaps > 0).long()), histories.sum(gaps), self.days * (last - first))
        snapped = Histories(gaps[gaps > 0], *counts, histories.covariates, middle, ended)
        if histories.amounts is None:
            return snapped
        # A period keeps the amount of its first purchase, which is enough to tell large orders from small.
        return snapped.with_amounts(histories.first_amount, histories.repeat_amounts[gaps > 0])
