"""The user's calendar of promotions, holidays and closures. See docs/additions.md for its two layouts."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.data.reader.cells import BadCell
from wtyd.data.reader.columns import listing, simplify
from wtyd.data.reader.dates import date_converter
from wtyd.data.reader.sources import as_source, open_table
from wtyd.data.reading import Reading
from wtyd.data.settings import DAY, LogSettings
from wtyd.errors import WtydError

Span = list[Any]  # a name, the first and the last day since 1970, and a value
MOST_EVENTS = 40
_ROLES = {
    "start": ("start", "date", "startdate", "from", "begin", "day", "ds"),
    "end": ("end", "enddate", "to", "until"),
    "event": ("event", "name", "holiday", "promotion", "type", "kind", "label"),
    "value": ("value", "intensity", "size"),
}
_LAYOUT = "Give the columns start, end and event; or a date and a column of numbers for each event."


def read_events(source: Any, settings: LogSettings) -> list[Span]:
    """Dates are read as the log's are, by its `settings`."""
    name, cells = _cells(source)
    roles = {role: next((c for w in words for c in cells if simplify(c) == w), None) for role, words in _ROLES.items()}
    if not roles["start"] or not len(cells[roles["start"]]):
        raise WtydError(f"The calendar {name} has no dated rows (its columns: {listing(list(cells))}). {_LAYOUT}")
    start, end = _days(name, [cells[roles["start"]], cells[roles["end"] or roles["start"]]], settings)
    if np.isnan(start).any():
        raise WtydError(f"Row {np.isnan(start).argmax() + 1} of the calendar {name} has no date. Fill it in.")
    if (end := np.where(np.isnan(end), start, end)).size and (end < start).any():
        raise WtydError(f"Row {(end < start).argmax() + 1} of the calendar {name} ends before it starts. Correct it.")

    others = {column: cells[column].to_pandas() for column in cells if column not in (roles["start"], roles["end"])}
    if roles["event"] and _numbers(others[roles["event"]]) is None:
        names = others[roles["event"]].astype("string").str.strip().replace("", None)
        if names.isna().any():
            raise WtydError(f"Row {names.isna().argmax() + 1} of the calendar {name} names no event. Fill it in.")
        tracks = [
            (names, _checked(others[roles["value"]], roles["value"], 1) if roles["value"] else np.ones(len(names)))
        ]
    else:
        tracks = [([column] * len(start), _checked(values, column, 0)) for column, values in others.items()]
    spans = [
        [str(event), float(first), float(last), float(value)]
        for names, values in tracks or [(["event"] * len(start), np.ones(len(start)))]
        for event, first, last, value in zip(names, start, end, values, strict=True)
    ]
    if (count := len({span[0] for span in spans})) > MOST_EVENTS:
        raise WtydError(f"The calendar names {count} events, over {MOST_EVENTS}. Give like events the same name.")
    return _joined(spans)


def seen(spans: Sequence[Span], first: float, last: float) -> list[str]:
    """The events that take place on some day from `first` to `last`."""
    return sorted({name for name, start, end, value in spans if value and start <= last and end >= first})


def updated(old: Sequence[Span], new: Sequence[Span]) -> list[Span]:
    """`new` replaces `old` from its own first day on."""
    first = min(span[1] for span in new)
    return [[name, start, min(end, first - 1), value] for name, start, end, value in old if start < first] + list(new)


def _cells(source: Any) -> tuple[str, dict[str, pa.Array]]:
    def is_header(names: Sequence[str]) -> bool:
        return any(simplify(name) in _ROLES["start"] for name in names)

    with tempfile.TemporaryDirectory(prefix="wtyd-") as scratch:
        try:
            table = open_table(as_source(source), Path(scratch, "calendar"), LogSettings(), is_header, Reading())
            batches = list(table.batches(range(len(table.columns))))
        except WtydError as error:
            raise WtydError(f"Cannot read the calendar. {error}") from None
    columns = [pa.concat_arrays(parts) for parts in zip(*batches, strict=True)] or [pa.nulls(0)] * len(table.columns)
    return table.name, dict(zip(table.columns, columns, strict=True))


def _days(name: str, columns: list[pa.Array], settings: LogSettings) -> list[np.ndarray]:
    converter = date_converter(replace(settings, date_format=None, timezone=None), Reading())
    try:
        for cells in columns:
            converter.survey(cells)
        return [
            converter.convert(cells).cast(pa.int64()).to_numpy(zero_copy_only=False) // DAY * 1.0 for cells in columns
        ]
    except BadCell as error:
        raise WtydError(
            f"Cannot read {error.value!r} in the calendar {name} as a date. Write it like 2024-12-31."
        ) from None


def _numbers(cells: pd.Series) -> pd.Series | None:
    text = cells.astype("string").str.strip().str.lower().replace({"true": "1", "false": "0", "": None})
    numbers = pd.to_numeric(text, errors="coerce").astype(float)
    return numbers if (np.isfinite(numbers) | text.isna()).all() else None


def _checked(cells: pd.Series, column: str, blank: float) -> np.ndarray:
    if (numbers := _numbers(cells)) is None:
        raise WtydError(f"The calendar's column {column!r} holds more than numbers. {_LAYOUT}")
    return numbers.fillna(blank).to_numpy()


def _joined(spans: list[Span]) -> list[Span]:
    """A daily table's runs of equal values as one span each."""
    joined: list[Span] = []
    for name, start, end, value in sorted(spans):
        if joined and joined[-1][0] == name and joined[-1][3] == value and start <= joined[-1][2] + 1:
            joined[-1][2] = max(end, joined[-1][2])
        else:
            joined.append([name, start, end, value])
    return joined
