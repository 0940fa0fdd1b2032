"""Billing cycles, in days or in calendar months, and how to find those that a log has.

Months are unequal, so a monthly cycle measures a gap in *standard days*: 31 for each month from the gap's start to the
nearest monthly due date, plus the days by which it misses that date. A short month skips some standard days halfway
between two due dates. In standard days, the law of a gap does not depend on the date on which it starts.
"""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wtyd.data.histories import Histories
from wtyd.data.periods import MONTH
from wtyd.errors import WtydError
from wtyd.numerics.distinct import distinct_rows

STANDARD_MONTH = 31
HALF_MONTH = 15  # a date that is up to this many days before a due date is counted from it
CANDIDATES = ("1mo", "2mo", "3mo", "6mo", "12mo", *(f"{days}d" for days in (7, 14, 21, 28, 30, 35, 42, 56, 60, 84, 90)))
USUAL_CYCLES = ("7d", "1mo")
_BLOCK = 1024  # of days or months that are converted together

# A customer votes for the cycle that most of their gaps equal, if this share do. Weekends move many payments.
VOTING_SHARE = 1 / 3
# A cycle is found if it has so many voters, and so many times the votes of lengths that miss it by a few days.
FEWEST_VOTERS, OVER_CHANCE, MISSES = 5, 4, (-3, -2, 2, 3)
# The shares of all gaps that must be votes: for each cycle, and for all of them together.
EACH_CYCLE, ALL_CYCLES = 0.003, 0.02


@dataclass(frozen=True)
class Cycle:
    """So many days, or so many calendar months."""

    count: int
    in_months: bool

    @classmethod
    def parse(cls, text: object) -> "Cycle":
        if match := re.fullmatch(r"(\d{1,3})(d|w|mo|y)", str(text)):
            cycle = cls(int(match[1]) * {"d": 1, "w": 7, "mo": 1, "y": 12}[match[2]], match[2] in ("mo", "y"))
            if 3 <= cycle.days <= 732:
                return cycle
        raise WtydError(
            f"heterogeneity.cycles has {text}, which is not a cycle. "
            "Give whole days, weeks, months or years, from 3d to 2y, such as [7d,1mo]."
        )

    @property
    def name(self) -> str:
        return f"{self.count}{'mo' if self.in_months else 'd'}"

    @property
    def words(self) -> str:
        """As in "every month" or "every 2 weeks"."""
        count, unit = self.count, "month" if self.in_months else "day"
        for small, large, size in (("day", "week", 7), ("month", "year", 12)):
            if unit == small and count % size == 0:
                count, unit = count // size, large
        return unit if count == 1 else f"{count} {unit}s"

    @property
    def days(self) -> float:
        """On average."""
        return self.count * (MONTH if self.in_months else 1)

    @property
    def length(self) -> int:
        """In standard days."""
        return self.count * (STANDARD_MONTH if self.in_months else 1)

    def standard_days(self, start: np.ndarray, days: np.ndarray) -> np.ndarray:
        """The length of gaps that last so many `days` from the dates `start`."""
        return standard_days(start, days) if self.in_months else days + 0 * start

    def calendar_days(self, start: np.ndarray, length: np.ndarray) -> np.ndarray:
        """The fewest days from the dates `start` that hold `length` standard days."""
        if not self.in_months:
            return length
        months, late = np.divmod(length + HALF_MONTH, STANDARD_MONTH)
        return np.minimum(_months_later(start, months) + late, _months_later(start, months + 1)) - HALF_MONTH - start


def standard_days(start: np.ndarray, days: np.ndarray) -> np.ndarray:
    """For a cycle in months. Dates are whole days since 1970."""
    end = start + days
    months = _month(end + HALF_MONTH) - _month(start)
    months -= _months_later(start, months) > end + HALF_MONTH
    return STANDARD_MONTH * months + end - _months_later(start, months)


def dated_gaps(histories: Histories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The different gaps of daily histories: [K] their first dates, [K] their days, and [G] each gap's place."""
    ends = histories.by_gap(histories.now.floor() - histories.total_time).add_(histories.elapsed)
    end, days = (each.round().long().cpu().numpy() for each in (ends, histories.gaps))
    examples, place = distinct_rows(days, end)
    return end[examples] - days[examples], days[examples], place


def find_cycles(histories: Histories, candidates: Sequence[str] = CANDIDATES) -> tuple[str, ...]:
    """The cycles that far more customers keep than chance explains, the shortest first. Histories are in whole days."""
    start, days, place = dated_gaps(histories)
    cycles, owner = [Cycle.parse(each) for each in candidates], histories.owner.cpu().numpy()
    frequency = histories.frequency.cpu().numpy()

    def votes(cycle: Cycle, miss: int = 0) -> np.ndarray:
        hits = np.bincount(owner, (cycle.standard_days(start, days) == cycle.length + miss)[place], len(histories))
        return hits * (hits >= VOTING_SHARE * frequency)

    table, found = np.stack([votes(cycle) for cycle in cycles]), {}
    for row, cycle in enumerate(cycles):
        own = table[row] * (table.argmax(0) == row)
        chance = np.mean([votes(cycle, miss).sum() for miss in MISSES])
        if np.count_nonzero(own) >= FEWEST_VOTERS and own.sum() > max(OVER_CHANCE * chance, EACH_CYCLE * len(owner)):
            found[cycle] = own.sum()
    if sum(found.values()) < ALL_CYCLES * len(owner):
        return ()
    return tuple(cycle.name for cycle in sorted(found, key=lambda cycle: cycle.days))


def share_on_cycles(histories: Histories, cycles: Sequence[str]) -> float:
    """The share of all gaps that last exactly one of these `cycles`."""
    start, days, place = dated_gaps(histories)
    on_cycle = np.zeros(len(days), bool)
    for cycle in map(Cycle.parse, cycles):
        on_cycle |= cycle.standard_days(start, days) == cycle.length
    return np.count_nonzero(on_cycle[place]) / max(len(place), 1)


def _month(dates: np.ndarray) -> np.ndarray:
    return _converted(dates, "D", "M")


def _first_day(months: np.ndarray) -> np.ndarray:
    return _converted(months, "M", "D")


def _converted(counts: np.ndarray, unit: str, other: str) -> np.ndarray:
    """From one of NumPy's units since 1970 to another. That is slow, so it is looked up."""
    low, high = (int(each) // _BLOCK for each in ((counts.min(), counts.max()) if counts.size else (0, 0)))
    return _conversions(low, high, unit, other).take(counts - low * _BLOCK)


@functools.lru_cache(maxsize=64)
def _conversions(low: int, high: int, unit: str, other: str) -> np.ndarray:
    """Of all the counts in the blocks from `low` to `high`."""
    counts = np.arange(low * _BLOCK, (high + 1) * _BLOCK)
    return counts.astype(f"datetime64[{unit}]").astype(f"datetime64[{other}]").astype(int)


def _months_later(dates: np.ndarray, months: np.ndarray) -> np.ndarray:
    """The same day of a later month, or that month's last day if it is too short."""
    month = _month(dates)
    return np.minimum(_first_day(month + months) + dates - _first_day(month), _first_day(month + months + 1) - 1)
