"""Holes in a log: stretches in which a trading shop shows almost no purchases, as after a closure or a lost export."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from wtyd.data.base import CustomerBase, LogBase
from wtyd.data.periods import Periods
from wtyd.data.window import Window
from wtyd.durations import YEAR

SHORTEST = 7  # days; a long weekend hardly moves a forecast
FORTNIGHT, RECENT = 14, 90  # days; nor does a hole of under a fortnight, once it is no longer recent
QUIET = 0.1  # of the pace around it: a closed shop may still show a few orders
FEWEST_CUSTOMERS = 50  # among fewer, a lull may be one heavy buyer's holiday
STRAGGLERS = 2  # purchases on one day that do not end a small shop's hole
FEWEST_MISSING = 30  # purchases; chance would need 1 in 1e13 to lose them, which leaves room for buying in bursts
NEARBY = 28  # days on each side, or the hole's own length if that is more, which give the usual pace
RHYTHM = 3  # a log with this many other lulls of about the same length has them as its rhythm, as when it bills monthly
ALIKE = 0.6  # of a hole's length, for a lull to count as one of those
SEASONAL = 0.3  # of the pace around it: if the same dates of another year were as slow, the closure will come again
DRIFT = 10  # days by which a yearly closure may move
LONGEST_CHRISTMAS = 21  # days; a closure over 26 December is expected again, even if the log has seen only one

_STOPPED = (
    "as if the shop was closed or rows are missing. Those days do not count as customers' silence, and are not "
    "expected again. If rows are missing, add them; if it will recur, mark it in a calendar."
)
_NOT_STOPPED = (
    "as if the shop was closed or rows are missing. This model takes that for customers' silence, so its forecast "
    "may be far too low. Add the missing rows, or use the default model, which allows for it."
)
_UNFINISHED = (
    "just before the forecast starts. That counts as customers' silence, so the forecast may be far too low. If the "
    "shop was closed or rows are missing, forecast from an earlier date, or train with a calendar that marks it."
)


class Hole(NamedTuple):
    """From the day `first` to the day `last` since 1970, the log has this `share` of its usual purchases."""

    first: float
    last: float
    share: float

    @property
    def days(self) -> float:
        return self.last - self.first + 1

    def describe(self, window: Window) -> str:
        how_many = "almost no" if self.share else "no"
        return f"The log has {how_many} purchases from {window.show(self.first)} to {window.show(self.last)}"


class DailyPurchases:
    """Everyone's purchases on each day from the day `start` on.

    In a log that is dated by week or by month, each period's purchases are spread over its days.
    """

    def __init__(self, start: int, counts: np.ndarray, window: Window, customers: int) -> None:
        days = start + np.arange(len(counts), dtype=float)
        periods = Periods.detect(days[counts > 0], replace(window, period=None), resolution=1)
        index = periods.index(torch.from_numpy(days))
        totals = np.bincount((index - index[0]).long().numpy(), counts)
        starts = periods.start(index[0] + torch.arange(len(totals) + 1)).ceil().long().numpy()
        self.start, self.window, self.customers = int(starts[0]), window, customers
        self.counts = np.repeat(totals / np.diff(starts), np.diff(starts))

    @classmethod
    def of(cls, base: CustomerBase, until: float) -> "DailyPurchases | None":
        """Up to the day `until`, or to the log's last purchase if that is earlier. A summary table has no days."""
        if not isinstance(base, LogBase):
            return None
        start, last = math.floor(base.store.first_time), math.floor(min(until, base.store.last_time))
        running = [base.store.purchases.up_to(day) for day in range(start - 1, last + 1)]
        return cls(start, np.diff(running), base.window, base.store.arrivals.up_to(last))

    @property
    def last(self) -> int:
        return self.start + len(self.counts) - 1

    def holes(self) -> list[Hole]:
        """Those that neither chance, nor the log's own rhythm, nor a yearly closure explains."""
        if self.customers < FEWEST_CUSTOMERS:
            return []
        lulls = list(self._lulls())
        lengths = np.array([lull.days for lull in lulls])
        return [
            lull
            for lull in lulls
            if lull.days >= (SHORTEST if 0 < self.last - lull.last <= RECENT else FORTNIGHT)
            and min(self._usual(lull), self._sides(lull)[0].sum()) >= FEWEST_MISSING
            and (lengths >= ALIKE * lull.days).sum() <= RHYTHM
            and not self._is_yearly(lull)
        ]

    def disproves(self, hole: Hole) -> bool:
        """Whether this log has the purchases that another one lacked, as it does once an export is mended."""
        allowed = 2 * QUIET * self._usual(hole) + STRAGGLERS if hole.share else 0
        return bool(self._between(hole.first, hole.last).sum() > allowed)

    def _lulls(self) -> Iterator[Hole]:
        """The runs of quiet days; or, where a run is too busy as a whole, its runs of empty days."""
        # A day is quiet beside the busiest times before and after it, so that neither growth nor decline makes a lull.
        counts, pace = self.counts, _moving_mean(self.counts, NEARBY)
        low = 2 * QUIET * np.minimum(np.maximum.accumulate(pace), np.maximum.accumulate(pace[::-1])[::-1])
        stragglers = (counts <= STRAGGLERS) & (_moving_mean(counts, SHORTEST) <= low)
        for first, end in _runs((counts <= low) | stragglers):
            whole = Hole(float(self.start + first), float(self.start + end - 1), 0.0)
            share = float(counts[first:end].sum() / max(self._usual(whole), 1e-9))
            empty = _runs(counts[first:end] == 0)
            has_slow_edges = len(empty) == 1 and empty[0][1] - empty[0][0] > (end - first) / 2
            if 0 < share <= QUIET and not has_slow_edges:
                yield whole._replace(share=max(round(share, 2), 0.01))
            else:
                yield from (Hole(whole.first + since, whole.first + until - 1, 0.0) for since, until in empty)

    def _usual(self, hole: Hole) -> float:
        """The purchases that it would hold at the pace of its slower side."""
        return min((float(side.mean()) for side in self._sides(hole) if len(side)), default=0.0) * hole.days

    def _sides(self, hole: Hole) -> tuple[np.ndarray, np.ndarray]:
        reach = max(NEARBY, hole.days)
        return self._between(hole.first - reach, hole.first - 1), self._between(hole.last + 1, hole.last + reach)

    def _is_yearly(self, hole: Hole) -> bool:
        slow = SEASONAL * self._usual(hole)
        for years in (-1, 1):
            shifts = round(years * YEAR) + np.arange(-DRIFT, DRIFT + 1)
            others = [self._between(hole.first + shift, hole.last + shift) for shift in shifts]
            around = self._usual(Hole(hole.first + shifts[DRIFT], hole.last + shifts[DRIFT], 0.0))
            seen = [each.mean() * hole.days for each in others if len(each) >= hole.days / 2]
            if seen and min(seen) <= min(slow, SEASONAL * around):
                return True
        if self.window.time_unit_days or hole.days > LONGEST_CHRISTMAS:
            return False
        days = np.arange(int(hole.first), int(hole.last) + 1).astype("datetime64[D]")
        return any(str(day).endswith("12-26") for day in days)

    def _between(self, first: float, last: float) -> np.ndarray:
        return self.counts[max(int(first) - self.start, 0) : max(int(last) + 1 - self.start, 0)]


class FoundHoles(NamedTuple):
    stopped: tuple[Hole, ...]
    """Those in which the purchase clock is to stop."""
    warnings: list[str]


def holes_before_cutoff(
    base: CustomerBase, events: Sequence[Sequence[Any]], whole_periods: bool, known: Sequence[Hole] = ()
) -> FoundHoles:
    """Only a model in `whole_periods` can stop its clock. `events` are the spans of the user's calendar.

    A model's `known` holes are kept unless this log fills them, since a few customers' orders cannot show a hole.
    """
    if (daily := DailyPurchases.of(base, base.window.cutoff)) is None:
        return FoundHoles(tuple(known), [])
    known = [hole for hole in known if not daily.disproves(hole)]
    new = _unexplained(daily.holes(), events, known)
    known = [old for old in known if not any(old.first <= hole.last and hole.first <= old.last for hole in new)]
    # Until trade resumes, nothing tells a closure from the end of the business.
    unfinished = [hole for hole in new if hole.last >= daily.last]
    finished = sorted([*known, *(hole for hole in new if hole not in unfinished)])
    advice = _STOPPED if whole_periods else _NOT_STOPPED
    seen = [hole for hole in finished if daily.start < hole.first <= base.window.cutoff]
    warnings = [f"{hole.describe(base.window)}, {advice}" for hole in seen]
    warnings += [f"{hole.describe(base.window)}, {_UNFINISHED}" for hole in unfinished]
    return FoundHoles(tuple(finished) if whole_periods else (), warnings)


def describe_holdout_holes(base: CustomerBase, events: Sequence[Sequence[Any]], known: Sequence[Hole]) -> list[str]:
    if not base.window.holdout or (daily := DailyPurchases.of(base, base.window.end)) is None:
        return []
    return [
        f"{hole.describe(base.window)}, which the forecast could not know. It will look too high beside the holdout."
        for hole in _unexplained(daily.holes(), events, known)
        if hole.last > base.window.cutoff
    ]


def _unexplained(holes: Iterable[Hole], events: Sequence[Sequence[Any]], known: Sequence[Hole]) -> list[Hole]:
    """Without those that an event or a known hole covers, give or take."""
    marked = [(first, last) for _, first, last, value in events if value] + [hole[:2] for hole in known]

    def covers(first: float, last: float, hole: Hole) -> bool:
        return min(last, hole.last) - max(first, hole.first) + 1 >= ALIKE * max(hole.days, last - first + 1)

    return [hole for hole in holes if not any(covers(first, last, hole) for first, last in marked)]


def _moving_mean(counts: np.ndarray, days: int) -> np.ndarray:
    padded = np.pad(counts, (days // 2, (days - 1) // 2), mode="symmetric")
    return np.convolve(padded, np.ones(days) / days, mode="valid")


def _runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """The first place of each run of true values, and the place after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
