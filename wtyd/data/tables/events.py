"""The user's calendar of promotions, holidays and closures. See docs/input.md for its layouts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import BadCell, as_text, is_number, matches
from wtyd.data.reader.columns import consists_of, listing, mentions, simplify
from wtyd.data.reader.dates import date_converter
from wtyd.data.reader.numbers import Numbers
from wtyd.data.reading import Reading
from wtyd.data.settings import DAY, LogSettings
from wtyd.data.tables.small import END, START, edge_column, read_whole
from wtyd.errors import WtydError

Span = list[Any]  # a name, the first and the last day since 1970, and a value
MOST_EVENTS = 40
_NAMES = {
    "date": ("start", "date", "day", "ds", "week", "month"),
    "event": ("event", "name", "holiday", "promotion", "type", "kind", "label", "eventname", "campaign"),
    "value": ("value", "intensity", "size"),
    "lower": ("lowerwindow",),  # Prophet's days before and after a holiday
    "upper": ("upperwindow",),
}
_LENGTH = r"duration|length|days"
_LAYOUT = "Give the columns start, end and event; or a date and a column of numbers for each event."


def read_events(source: Any, settings: LogSettings, reading: Reading | None = None) -> list[Span]:
    """Dates are read as the log's are, by its `settings`. Warnings go to `reading`."""
    calendar = _Calendar(source, settings, reading or Reading())
    start, end = calendar.first_and_last_days()
    tracks = calendar.tracks(len(start))
    if (count := len({name for names, _ in tracks for name in names})) > MOST_EVENTS:
        raise WtydError(f"The calendar names {count} events, over {MOST_EVENTS}. Give like events the same name.")
    if not calendar.has_lengths and any((values == 0).any() for _, values in tracks):
        start, end = calendar.whole_periods(start)
    elif calendar.dated_by_end:
        start = end - 6
    spans = [
        [str(event), float(first), float(last), float(value)]
        for names, values in tracks
        for event, first, last, value in zip(names, start, end, values, strict=True)
    ]
    return _joined(spans)


def seen(spans: Sequence[Span], first: float, last: float) -> list[str]:
    """The events that take place on some day from `first` to `last`."""
    return sorted({name for name, start, end, value in spans if value and start <= last and end >= first})


def updated(old: Sequence[Span], new: Sequence[Span]) -> list[Span]:
    """`new` replaces `old` from its own first day on."""
    first = min(span[1] for span in new)
    return [[name, start, min(end, first - 1), value] for name, start, end, value in old if start < first] + list(new)


def _named(names: Sequence[str], role: str) -> str | None:
    return next((name for usual in _NAMES[role] for name in names if simplify(name) == usual), None)


def _date_column(names: Sequence[str]) -> str | None:
    week_ending = next((name for name in names if mentions(name, "week") and mentions(name, END)), None)
    return edge_column(names, START) or _named(names, "date") or week_ending


class _Calendar:
    """A column is taken out of `_unread` once it is understood, so what is left at the end can be named."""

    def __init__(self, source: Any, settings: LogSettings, reading: Reading) -> None:
        self._name, self._unread = read_whole(source, "calendar", lambda names: bool(_date_column(names)))
        self._settings, self._reading = replace(settings, date_format=None, timezone=None), reading
        dated = _date_column(list(self._unread))
        if not dated or not len(self._unread[dated]):
            columns = listing(list(self._unread))
            raise WtydError(f"The calendar {self._name} has no dated rows (its columns: {columns}). {_LAYOUT}")
        self._dated, self.dated_by_end = dated, mentions(dated, END)
        self.has_lengths = True  # whether the table says how long its rows last

    def first_and_last_days(self) -> tuple[np.ndarray, np.ndarray]:
        written, ended = self._unread.pop(self._dated), edge_column(list(self._unread), END)
        start, end = self._days(written, self._unread.pop(ended) if ended else written)
        self._refuse_rows(np.isnan(start), "has no date. Fill it in.")
        end = np.where(np.isnan(end), start, end)
        lower, upper = (_named(list(self._unread), role) for role in ("lower", "upper"))
        lengths = [name for name in self._unread if mentions(name, _LENGTH) and consists_of(name, f"{_LENGTH}|in|n")]
        if lower or upper:
            start = start - abs(self._take_numbers(lower, blank=0)) if lower else start
            end = end + self._take_numbers(upper, blank=0) if upper else end
        elif lengths and not ended:
            end = start + self._take_numbers(lengths[0], blank=1) - 1
        elif not ended and not matches(as_text(written), r"\d{4}-\d\d").false_count and not self._settings.time_unit:
            end = _month_ends(start, 1)
        elif not ended and not self._settings.time_unit and mentions(self._dated, "week") and not self.dated_by_end:
            end = start + 6
        else:
            self.has_lengths = bool(ended)
        self._refuse_rows(end < start, "ends before it starts. Correct it.")
        for name in [] if ended else self._unread:
            if self._may_be_an_end(self._unread[name], start):
                raise WtydError(
                    f"The calendar's column {name!r} holds dates, and is not understood. If they are the events' "
                    "last days, name it end; if not, remove it."
                )
        return start, end

    def tracks(self, rows: int) -> list[tuple[list[str], np.ndarray]]:
        """Each row's event and value: once if a column names the events, or else for each column."""
        event, value = (_named(list(self._unread), role) for role in ("event", "value"))
        if not event or self._numbers(self._unread[event]) is not None:
            tracks = [([name] * rows, self._take_numbers(name, blank=0)) for name in list(self._unread)]
            return tracks or [(["event"] * rows, np.ones(rows))]
        names = as_text(self._unread.pop(event))
        self._refuse_rows(np.asarray(names.is_null()), "names no event. Fill it in.")
        values = self._take_numbers(value, blank=1) if value else np.ones(rows)
        if self._unread:
            self._reading.caution(
                f"Ignored {listing(list(self._unread))} in the calendar. If a column is an event's last day, its "
                "length or its strength, name it end, days or value."
            )
        return [(names.to_pylist(), values)]

    def whole_periods(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In a table with a row for every week or month, zeros too, a row stands for all of its period."""
        steps = np.diff(np.unique(start))
        if steps.size < 2 or (step := int(steps.min())) == 1 or np.median(steps) > step + 3:
            return (start - 6 if self.dated_by_end else start), start
        days = start.astype(np.int64).astype("datetime64[D]")
        if step >= 28 and not self._settings.time_unit and (days == days.astype("datetime64[M]")).all():
            return start, _month_ends(start, round(step / 30.4))
        if (steps % step).any():
            self._reading.caution("Took each row of the calendar for one day. If it lasts longer, add a column end.")
            return start, start
        if self.dated_by_end:
            return start - step + 1, start
        self._reading.caution(
            f"Took each row of the calendar for the {step} days from its date. If not, add a column end."
        )
        return start, start + step - 1

    def _days(self, *columns: pa.Array) -> list[np.ndarray]:
        converter = date_converter(self._settings, Reading())
        try:
            for cells in columns:
                converter.survey(cells)
            times = [converter.convert(cells).cast(pa.int64()) for cells in columns]
        except BadCell as error:
            raise WtydError(
                f"Cannot read {error.value!r} in the calendar {self._name} as a date. Write it like 2024-12-31."
            ) from None
        return [each.to_numpy(zero_copy_only=False) // DAY * 1.0 for each in times]

    def _may_be_an_end(self, cells: pa.Array, start: np.ndarray) -> bool:
        if self._numbers(cells) is not None:
            return False
        try:
            (days,) = self._days(cells)
        except WtydError:
            return False
        return not (days < start).any()

    def _numbers(self, cells: pa.Array) -> np.ndarray | None:
        if not is_number(cells.type):
            cells = pc.utf8_lower(as_text(cells))
            for words, digit in (("true|yes|y|x", "1"), ("false|no|n", "0")):
                cells = pc.replace_substring_regex(cells, f"^({words})$", digit)
        try:
            return np.asarray(Numbers(None, "", usual=self._settings.decimal).read(cells))
        except BadCell as bad:
            if "data.decimal" in bad.problem:
                raise WtydError(f"In the calendar {self._name}, {bad.value!r} {bad.problem}") from None
            return None

    def _take_numbers(self, column: str, blank: float) -> np.ndarray:
        if (numbers := self._numbers(self._unread.pop(column))) is None:
            raise WtydError(f"The calendar's column {column!r} holds more than numbers. {_LAYOUT}")
        return np.nan_to_num(numbers, nan=blank)

    def _refuse_rows(self, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise WtydError(f"Row {wrong.argmax() + 1} of the calendar {self._name} {problem}")


def _month_ends(start: np.ndarray, months: int) -> np.ndarray:
    following = start.astype(np.int64).astype("datetime64[D]").astype("datetime64[M]") + months
    return following.astype("datetime64[D]").astype(float) - 1


def _joined(spans: list[Span]) -> list[Span]:
    """A daily table's runs of equal values as one span each."""
    joined: list[Span] = []
    for name, start, end, value in sorted(spans):
        if joined and joined[-1][0] == name and joined[-1][3] == value and start <= joined[-1][2] + 1:
            joined[-1][2] = max(end, joined[-1][2])
        else:
            joined.append([name, start, end, value])
    return joined
