"""A column of dates, timestamps or plain numbers, as microseconds since 1970."""

import datetime
import re
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader import days
from wtyd.data.reader.cells import (
    BadCell,
    Converter,
    first_where,
    is_number,
    is_text,
    matches,
    without_markers,
)
from wtyd.data.reader.numbers import Numbers
from wtyd.data.reading import Reading
from wtyd.data.settings import DAY, LogSettings

_SECOND = 10**6
_FARTHEST = 2_900_000 * DAY  # about the year 9900
_ISO = r"\d{4}-\d\d-\d\d([T ][\d:.]+(?P<zone>Z| UTC| ?[-+][\d:]+)?)?"
_EPOCH = r"\d{9,19}(\.\d*)?"
_COMPACT = r"^(\d{8})T?(\d\d)(\d\d)(\d\d)"
_STAMP = (
    r"(?i)^(?P<day>.*?)(?:(?:[T\s\p{Zs},_-]+|\s+at\s+)"
    r"(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?"
    r"[\s\p{Zs}]*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]{1,5})??"
    r"(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?"
    r"(?P<year>\s\d{4})?(?:\s*[(\[].*[)\]]|\sUTC)?)?$"
)


def date_converter(settings: LogSettings, reading: Reading) -> Converter:
    if settings.time_unit or settings.date_format in ("excel", "unix"):
        return _Counts(settings)
    return _Pattern(settings) if settings.date_format else _Calendar(settings, reading)


def microseconds(cells: pa.Array) -> pa.Array:
    """Arrow dates or timestamps as int64, clipped where a placeholder would overflow."""
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    ticks = cells.cast(pa.int64())
    if cells.type.unit == "us":
        return ticks
    values = ticks.fill_null(0).to_numpy()
    if cells.type.unit == "ns":
        return _like(ticks, values // 1000)
    scale = _SECOND if cells.type.unit == "s" else 1000
    return _like(ticks, values.clip(-_FARTHEST // scale, _FARTHEST // scale) * scale)


def _like(cells: pa.Array, values: np.ndarray) -> pa.Array:
    return pa.array(values, mask=cells.is_null().to_numpy(zero_copy_only=False) if cells.null_count else None)


def _on_clock(instants: pa.Array, zone: str | None) -> pa.Array:
    """What clocks in `zone` showed at these microseconds of UTC."""
    if zone is None:
        return instants
    return pc.local_timestamp(instants.cast(pa.timestamp("us", zone))).cast(pa.int64())


def _from_typed(cells: pa.Array, zone: str | None) -> pa.Array:
    own_zone = getattr(cells.type, "tz", None)
    return _on_clock(microseconds(cells), own_zone and (zone or own_zone))


def _from_epoch(cells: pa.Array, zone: str | None) -> pa.Array | None:
    """For Unix times in seconds or in their thousandths, millionths or billionths, nearly all from 1980 to 2039."""
    if is_text(cells) and matches(cells[:100], _EPOCH).true_count:
        cells = without_markers(cells)
        if matches(cells, rf"{_EPOCH}|0(\.0)?").false_count:
            return None
    elif not is_number(cells.type):
        return None
    numbers = cells.cast(pa.float64(), safe=False)
    values = numbers.drop_null().to_numpy()
    values = values[values != 0]
    for ticks in (1, 10**3, 10**6, 10**9) if values.size else ():
        inside = (values > 3.15e8 * ticks) & (values < 2.2e9 * ticks)
        # 2019123123 is an hour of 2019, not a second of 2033.
        if inside.mean() > 0.9 and values.min() < 1.9e9 * ticks and abs(values).max() < 2.6e11 * ticks:
            return _on_clock(pc.round(pc.multiply(numbers, _SECOND / ticks)).cast(pa.int64()), zone)
    return None


def _is_typed(cells: pa.Array) -> bool:
    return bool(pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type))


def _as_text(cells: pa.Array) -> pa.Array:
    if is_text(cells) or is_number(cells.type):
        return cells.cast(pa.string())
    if len(cells):
        raise BadCell(cells[0].as_py(), "is not a date. Set data.date_column.")
    return pa.array([], pa.string())


class _Counts:
    """Numbers that count units of time from an origin."""

    def __init__(self, settings: LogSettings) -> None:
        self._format = settings.date_format
        self._zone = settings.timezone if self._format == "unix" else None
        self._unit = settings.time_unit_days or (1 / 86400 if self._format == "unix" else 1.0)
        setting = "data.date_format" if self._format else "data.time_unit"
        self._numbers = Numbers(settings.decimal, f"Correct it, or leave {setting} unset for calendar dates.")

    def survey(self, cells: pa.Array) -> None:
        self._numbers.survey(cells)

    def convert(self, cells: pa.Array) -> pa.Array:
        if self._format == "unix" and (times := _from_epoch(cells, self._zone)) is not None:
            return times
        numbers = self._numbers.convert(cells)
        elapsed = numbers.fill_null(0).to_numpy() * self._unit
        if (far := pa.array(np.abs(elapsed) > _FARTHEST / DAY)).true_count:
            raise BadCell(first_where(cells, far), "is over 7,900 years. Check data.time_unit, such as 1d or 1s.")
        if self._format == "excel":
            return _like(numbers, np.rint((elapsed + days.EXCEL_EPOCH) * 86400).astype(np.int64) * _SECOND)
        # 1.428571 weeks is day 10, and must not be floored to day 9.
        whole = np.rint(elapsed)
        elapsed = np.where(np.abs(elapsed - whole) < 1e-5 * self._unit * (self._unit > 1), whole, elapsed)
        return _on_clock(_like(numbers, np.rint(elapsed * DAY).astype(np.int64)), self._zone)


class _Pattern:
    """Text in the format that the user gave."""

    def __init__(self, settings: LogSettings) -> None:
        self._pattern, self._zone = str(settings.date_format), settings.timezone

    def survey(self, cells: pa.Array) -> None:
        pass

    def convert(self, cells: pa.Array) -> pa.Array:
        if _is_typed(cells):
            return _from_typed(cells, self._zone)
        distinct = without_markers(_as_text(cells)).dictionary_encode()
        stamps = [self._parse(text) for text in distinct.dictionary.to_pylist()]
        return _from_typed(pa.array(stamps or pa.nulls(0, pa.date32())), self._zone).take(distinct.indices)

    def _parse(self, text: str) -> datetime.datetime:
        try:
            stamp = datetime.datetime.strptime(text, self._pattern)
        except (ValueError, re.error):
            problem = f"does not fit data.date_format={self._pattern}. Correct it, or the setting."
            raise BadCell(text, problem) from None
        return stamp if self._zone else stamp.replace(tzinfo=None)


class _Calendar:
    """Dates in any usual spelling. Only the distinct days are parsed in Python; clocks are vectorized."""

    def __init__(self, settings: LogSettings, reading: Reading) -> None:
        self._given, self._zone, self._reading = settings.date_order, settings.timezone, reading
        self._trained_order = settings.remembered.get("date_order")
        self._possible = {self._given} if self._given else set(days.ORDERS)
        self._days: dict[str, dict[str, int]] = {}
        self._cell_of: dict[str, object] = {}  # for messages

    def survey(self, cells: pa.Array) -> None:
        if _is_typed(cells) or self._from_iso(cells) is not None:
            return
        if _from_epoch(cells, self._zone) is not None:
            self._reading.note(f"Read the dates as Unix times, on the clock of {self._zone or 'UTC'} (data.timezone).")
            return
        cells = cells.unique()
        written = _split(_as_text(cells))["day"]
        distinct = written.drop_null().unique()
        examples = cells.take(pc.index_in(distinct, written))
        for text, cell in zip(distinct.to_pylist(), examples.to_pylist(), strict=True):
            if text not in self._days:
                self._learn(text, cell)

    def _learn(self, text: str, cell: object) -> None:
        found = self._days[text] = days.readings(text)
        self._cell_of[text] = cell
        if not found and re.fullmatch(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?", text):
            problem = "is a plain number. Give its unit, as in data.time_unit=1w, or set data.date_format=unix."
            raise BadCell(cell, problem)
        if not found:
            raise BadCell(cell, "is not a date. Correct it, or set data.date_column or data.date_format.")
        if not self._possible & found.keys():
            source = f"data.date_order={self._given}" if self._given else "the dates above it"
            raise BadCell(cell, f"does not have the day and month order of {source}. Use one order.")
        self._possible &= found.keys()
        if days.SERIAL.fullmatch(text):
            self._reading.caution("Read five-digit dates as Excel dates. If they are not, set data.time_unit.")

    @cached_property
    def _order(self) -> str:
        orders = [order for order in days.ORDERS if order in self._possible]
        if self._trained_order in orders and self._disputed(orders):
            return str(self._trained_order)
        if "ymd" in orders and self._disputed(orders):
            orders = self._place_the_year(orders)
        if disputed := self._disputed(orders):
            choices = " or ".join(f"data.date_order={order}" for order in orders)
            problem = f"can be read in more than one way, and no other date settles it. Set {choices}."
            raise BadCell(self._cell_of[disputed], problem)
        if len(orders) == 1:
            self._reading.choices["date_order"] = orders[0]
        return orders[0]

    def _disputed(self, orders: list[str]) -> str | None:
        return next((text for text, found in self._days.items() if len({found[o] for o in orders}) > 1), None)

    def _place_the_year(self, orders: list[str]) -> list[str]:
        """In 18/01/09 the year may be at either end, but days taken for years scatter a log over decades."""
        span = {order: np.ptp([found[order] for found in self._days.values()]) for order in orders}
        year_first, year_last = span.pop("ymd"), min(span.values())
        if year_last * 1.5 < year_first:
            end = "last"
        elif year_last > max(year_first * 1.5, 15 * 365 * DAY):  # the rarer order needs more proof
            end = "first"
        else:
            return orders
        self._reading.caution(f"Took the {end} number of each date for its year. If not, set data.date_order.")
        return ["ymd"] if end == "first" else list(span)

    def convert(self, cells: pa.Array) -> pa.Array:
        if _is_typed(cells):
            if own_zone := getattr(cells.type, "tz", None):
                self._reading.choices["timezone"] = self._zone or own_zone
            return _from_typed(cells, self._zone)
        if (times := self._from_iso(cells)) is not None or (times := _from_epoch(cells, self._zone)) is not None:
            return times
        distinct = cells.dictionary_encode()
        return self._parse(distinct.dictionary).take(distinct.indices)

    def _from_iso(self, cells: pa.Array) -> pa.Array | None:
        """The fast path, for a batch that is all in one ISO spelling, as databases write."""
        if not is_text(cells) or not (first := re.fullmatch(_ISO, cells[0].as_py())):
            return None
        if zone := first["zone"]:
            alike = re.sub(r"\d", r"\\d", re.sub("[-+]", "[-+]", zone))
            if self._zone or matches(cells, rf".*:[\d.]+{alike}").false_count:
                return None
            cells = pc.utf8_slice_codeunits(cells, 0, -len(zone))
        try:
            return microseconds(cells.cast(pa.timestamp("us")))
        except pa.ArrowInvalid:
            return None

    def _parse(self, cells: pa.Array) -> pa.Array:
        parts = _split(_as_text(cells))
        written = parts["day"].dictionary_encode()
        midnights = pa.array([self._days[t][self._order] for t in written.dictionary.to_pylist()], pa.int64())
        hour = _number(parts["hour"])
        half = pc.ascii_lower(parts["half"])
        hour = np.where(_is(half, "a|p"), hour % 12 + 12 * _is(half, "p"), hour)
        seconds = hour * 3600 + _number(parts["minute"]) * 60 + _number(parts["second"])
        times = pc.add(midnights.take(written.indices), np.floor(seconds * _SECOND + 1e-3).astype(np.int64))
        return times if self._zone is None else self._rezone(times, parts, cells)

    def _rezone(self, times: pa.Array, parts: dict[str, pa.Array], cells: pa.Array) -> pa.Array:
        zoned = _is(parts["sign"], "[-+]") | _is(parts["zone"], "(?i)z|utc|gmt")
        if (unknown := pa.array(~zoned & _is(parts["zone"], ".+"))).true_count:
            raise BadCell(first_where(cells, unknown), "has no offset from UTC. Leave data.timezone unset.")
        offset = (_number(parts["zone_hours"]) * 60 + _number(parts["zone_minutes"])) * 60 * _SECOND
        utc = pc.subtract(times, np.where(_is(parts["sign"], "-"), -offset, offset).astype(np.int64))
        return pc.if_else(zoned, _on_clock(utc, self._zone), times)


def _split(text: pa.Array) -> dict[str, pa.Array]:
    """The named groups of `_STAMP`: null for a missing date, and empty for an absent group."""
    text = pc.replace_substring(without_markers(text), "\n", " ")
    groups = pc.extract_regex(pc.replace_substring_regex(text, _COMPACT, r"\1 \2:\3:\4"), _STAMP)
    parts = {field.name: part for field, part in zip(groups.type, groups.flatten(), strict=True)}
    return parts | {"day": pc.binary_join_element_wise(parts["day"], parts["year"], "")}


def _number(digits: pa.Array) -> np.ndarray:
    digits = pc.replace_substring(pc.ascii_lpad(digits.fill_null(""), 1, "0"), ",", ".")
    return np.asarray(digits.cast(pa.float64()))


def _is(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(matches(text, pattern).fill_null(False))
