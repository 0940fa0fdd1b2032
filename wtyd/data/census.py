"""Rows by day, which tell placeholder and stray dates from real ones without a look at today's date."""

from typing import NamedTuple

import numpy as np

from wtyd.data.settings import DAY

_FIRST, _END = np.array(["1901-01-01", "2200-01-01"], "datetime64[D]").astype(np.int64)
_ISOLATION = 20 * 365
_FORTNIGHT = 14  # a shorter stretch of late rows hardly moves a forecast
_STRAY = 50  # times below the log's pace; no cut, sample or segment of the benchmarks' logs reaches 15
_DOUBTFUL = 15
_YEAR = 365
_FEW_TYPOS = 2  # more late rows than these may be the start of a second campaign


def show(time: float, time_unit_days: float | None) -> str:
    """Days since 1970 as the log had them: a date, or a plain number in its unit."""
    if time_unit_days:
        return f"{time / time_unit_days:g}"
    return str(np.datetime64(round(time * DAY) // DAY, "D"))


class Strays(NamedTuple):
    before: int  # the last day of the log proper
    first: int
    certain: bool

    def sentence(self, time_unit_days: float | None) -> str:
        before, first = (show(day, time_unit_days) for day in self[:2])
        jump = f"The log jumps from {before} to a few rows from {first} on"
        if self.certain:
            return f"{jump}, so it was taken to end on {before}. If they are real, set data.observed_until."
        return f"{jump}. If they are mistyped, correct them, or set data.observed_until={before}."


class DayCensus:
    """How many rows fall on each day. Days count from 1970."""

    def __init__(self) -> None:
        self._rows = np.zeros(_END - _FIRST + 2, np.int64)  # with a bin for too early and one for too late

    def __getstate__(self) -> tuple[np.ndarray, np.ndarray]:
        """Only the days that have rows are sent to other processes."""
        return (days := np.flatnonzero(self._rows)), self._rows[days]

    def __setstate__(self, state: tuple[np.ndarray, np.ndarray]) -> None:
        self._rows = DayCensus()._rows
        self._rows[state[0]] = state[1]

    def add(self, days: np.ndarray) -> None:
        if not days.size:
            return
        if (low := days.min()) < _FIRST or days.max() >= _END:
            low = (days := days.clip(_FIRST - 1, _END)).min()
        counts = np.bincount(days - low)
        self._rows[low - (_FIRST - 1) :][: counts.size] += counts

    def absorb(self, other: "DayCensus") -> None:
        self._rows += other._rows

    @property
    def rows(self) -> int:
        return int(self._rows.sum())

    def up_to(self, day: float) -> int:
        return int(self._rows[: max(0, int(day // 1) - _FIRST + 2)].sum())

    def sound_days(self) -> tuple[int, int]:
        """The first day of the real dates, and the one after their last."""
        days = np.flatnonzero(self._rows[1:-1]) + _FIRST
        if not days.size:
            return 0, 0
        stretches = np.split(days, np.flatnonzero(np.diff(days) > _ISOLATION) + 1)
        longest = max(map(len, stretches))
        # 1970-01-01 is what a zero becomes, so it is a stray even in a tiny log.
        sound = [s for s in stretches if len(s) * 10 > longest and s.tolist() != [0]] or stretches
        return int(sound[0][0]), int(sound[-1][-1] + 1)

    @property
    def has_absurd_days(self) -> bool:
        start, end = self.sound_days()
        return self.up_to(end - 1) - self.up_to(start - 1) < self.rows

    def wait(self) -> float:
        """The mean number of days from one row to the next among the last ten; infinite with fewer rows."""
        passed = np.cumsum(self._rows[::-1])
        return np.inf if passed[-1] < 10 else float(np.searchsorted(passed, 10) - np.searchsorted(passed, 1)) / 9

    def strays(self) -> Strays | None:
        """A few late rows that stretch the log, which would make every customer look lapsed.

        They must come far more slowly than rows did just before, and than in any earlier lull of that length,
        so neither a decline nor a closed season qualifies.
        """
        start, end = self.sound_days()
        rows = self._rows[start - (_FIRST - 1) : end - (_FIRST - 1)]
        days, total = np.flatnonzero(rows), np.append(0, rows.cumsum())
        later = total[-1] - total[days + 1]
        few = (later <= max(3, total[-1] / 50)) & (later * 5 <= total[-1]) & (days < rows.size - _FORTNIGHT)
        found = None
        for place in np.flatnonzero(few).tolist():
            day = days[place]
            since = max(0, min(day - 27, days[max(0, place - 9)]))  # four weeks, or ten days with rows
            pace = (total[day + 1] - total[since]) / (day + 1 - since)
            if total[day + 1 + _FORTNIGHT] - total[day + 1] > pace * _FORTNIGHT / _DOUBTFUL:
                continue
            # The last real days may be thin, so a week, or seven usual waits, still belongs to the log.
            last = np.searchsorted(days, day + 7 * max(1, 1 / pace), "right") - 1
            if (span := rows.size - 1 - days[last]) < _FORTNIGHT:
                continue
            # The opening is often slow, so lulls are looked for after the first twentieth of the rows.
            body = total[np.searchsorted(total, total[-1] / 20) : day + 2]
            width = span * 9 // 10  # a season does not open on the same day each year
            lull = (body[width:] - body[:-width]).min() if body.size > width else np.inf
            fall = min(pace * span, lull) / later[last]
            certain = bool(fall >= _STRAY and place >= 9) and not _may_reopen(days[last], days[last + 1], later[last])
            strays = Strays(start + int(days[last]), start + int(days[last + 1]), certain)
            if strays.certain:
                return strays
            found = found or (strays if fall >= _DOUBTFUL else None)
        return found


def _may_reopen(last: int, first_late: int, late_rows: int) -> bool:
    """Whether late rows may open the second season of a log that has seen only one. Days count from its first."""
    if abs(first_late - _YEAR) <= 2 * _FORTNIGHT:
        return True
    return bool(first_late < _YEAR and first_late > 2 * last and late_rows > _FEW_TYPOS)
