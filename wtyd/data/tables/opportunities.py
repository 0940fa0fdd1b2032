"""Frequency and recency from any source: a table of them, or for the BG/BB a log cut into equal chances to buy."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from wtyd.data.customers import Customers, read_customers
from wtyd.data.present import memory_of, open_for_scoring
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.data.store.file import Store
from wtyd.data.store.prepare import open_store
from wtyd.data.tables.rfm import Rfm, read_rfm
from wtyd.data.window import Date, Window, observed_until
from wtyd.durations import YEAR
from wtyd.errors import WtydError

_OTHER_UNIT = 3  # times the age in training; the nearest two units, weeks and months, differ by more


@dataclass(frozen=True)
class RfmInput:
    rfm: Rfm
    window: Window
    reading: dict[str, Any]
    notes: list[str]
    warnings: list[str]
    memory: dict[str, Any]  # what a model that is trained on it keeps of the reading
    held_out: np.ndarray | None = None  # [2, n] from a log: the holdout's purchases, and recency at its end

    @property
    def is_table(self) -> bool:
        return self.held_out is None

    @property
    def periods_held_out(self) -> int:
        return _periods_held_out(self.window, self.rfm.unit)


def open_rfm(
    source: Any,
    settings: LogSettings,
    unit: float | None,
    discrete: bool,
    dates: Mapping[str, Date | None],
    record: Mapping[str, Any] | None = None,
) -> RfmInput | None:
    """A table in units of `unit` days, or if `discrete` a log in such periods.

    `dates` are as_of, or cutoff and end. `record` is that of the model that will score it; training has none.
    """
    reading, prefix = Reading(), "data." * (record is None)
    remembered = record.get("reading", {}) if record else {}
    if (rfm := read_rfm(source, replace(settings, remembered=remembered), unit, reading)) is not None:
        for name in (name for name, date in dates.items() if date is not None):
            raise WtydError(
                f"{prefix}{name} needs each purchase's date, which a table of frequency and recency lacks. "
                "Remove it, or give the order log."
            )
        if abs((settings.time_unit_days or rfm.unit) / rfm.unit - 1) > 0.02:
            raise WtydError(
                f"BG/BB's period is {unit:g} days, unlike data.time_unit={settings.time_unit}. Make them agree."
            )
        oldest = float(rfm.total_time.max() * rfm.unit)
        if record is not None and not settings.time_unit:
            _tell_the_assumed_unit(rfm.unit, oldest, remembered.get("oldest"), reading)
        notes = [note for note in reading.notes() if note not in reading.warnings()]
        window = Window(0.0, 0.0, None, unit)
        return RfmInput(rfm, window, reading.summary(), notes, reading.warnings(), reading.choices | {"oldest": oldest})
    if not discrete or not unit:
        return None
    with ExitStack() as stack:
        if record is None:
            store = stack.enter_context(open_store(source, settings))
            window = Window.of(store, settings, dates["cutoff"], dates["end"])
        else:
            store, window = stack.enter_context(open_for_scoring(source, settings, record, **dates))
        rfm, held_out, merged = _from_log(store, window, unit)
        if merged and not any(dates.values()) and observed_until(store, settings) is None:
            _doubt_the_cut(store, window, unit, merged)
    late = store.customers - len(rfm)
    notes, warnings = [note for note in store.notes if note not in store.warnings], list(store.warnings)
    if late:
        notes.append(f"{late:,} customers first bought after {window.show(window.cutoff)}, and are left out.")
    if late and "as_of" in dates:
        warnings.append(notes[-1])
    return RfmInput(rfm, window, store.reading, notes, warnings, memory_of(store, window), held_out)


def cut_into_periods(store: Store, window: Window, period: float) -> RfmInput:
    """For a part of a log, about which there is nothing to say or to remember."""
    rfm, held_out, _ = _from_log(store, window, period)
    return RfmInput(rfm, window, store.reading, [], [], {}, held_out)


def _tell_the_assumed_unit(unit: float, oldest: float, oldest_in_training: float | None, reading: Reading) -> None:
    """All three are in days."""
    name = {1: "days", 7: "weeks", YEAR / 12: "months", YEAR: "years"}.get(unit, f"units of {unit:g} days")
    sentence = f"Took the table's times to be in {name}, as in training. If they are not, set data.time_unit."
    if oldest_in_training and not 1 / _OTHER_UNIT < oldest / oldest_in_training < _OTHER_UNIT:
        ages = f"{oldest:,.0f} days old, and the model's was {oldest_in_training:,.0f}"
        reading.caution(f"{sentence} Its oldest customer is then {ages}.")
    else:
        reading.note(sentence)


def period_edges(window: Window, period: float, steps: np.ndarray) -> np.ndarray:
    """The last moments of the periods that end `steps` periods after the cutoff. Months are the calendar's."""
    months = period / (YEAR / 12)
    if window.time_unit_days or abs(months - round(months)) > 1e-9 * months:
        return window.cutoff + period * steps
    # Counted from the next day, so that a cutoff at a month's end gives whole months.
    tomorrow = np.datetime64(int(np.floor(window.cutoff)) + 1, "D")
    month = tomorrow.astype("datetime64[M]")
    starts = month + round(months) * steps
    days = np.minimum(starts.astype("datetime64[D]") + (tomorrow - month), (starts + 1).astype("datetime64[D]"))
    return days.astype(float) - 1 + window.cutoff % 1


def _from_log(store: Store, window: Window, period: float) -> tuple[Rfm, np.ndarray, int]:
    """In whole periods counted back from the cutoff; `RfmInput.held_out`; and how many purchases were merged."""
    parts, repeats = [], 0
    for customers in read_customers(store, replace(window, period=None)):
        parts.append(_block(customers, period))
        repeats += int((customers.is_repeat & (customers.times <= window.cutoff)).sum())
    ids, *arrays = zip(*parts, strict=True)
    frequency, recency, total_time, mean, *held_out = map(np.concatenate, arrays)
    rfm = Rfm(period, pa.concat_arrays(ids), frequency, recency, total_time, None, mean if store.has_amounts else None)
    return rfm, np.stack(held_out), repeats - int(frequency.sum())


def _doubt_the_cut(store: Store, window: Window, period: float, merged: int) -> None:
    """Periods that end on the day of the log's last purchase may cut through a yearly appeal or a month."""
    months = round(period / (YEAR / 12), 6)
    if window.time_unit_days or months not in (1, 2, 3, 4, 6, 12):
        return
    month = int(np.datetime64(int(window.cutoff // 1), "D").astype("datetime64[M]").astype(int))
    end = np.datetime64(int((month // months + 1) * months), "M").astype("datetime64[D]") - 1
    if str(end) != window.show(window.cutoff):
        store.warn(
            f"Periods are counted back from the log's last purchase, {window.show(window.cutoff)}, and {merged:,} "
            f"purchases merge with another of their period. For the calendar's periods, set data.observed_until={end}."
        )


def _block(customers: Customers, period: float) -> tuple[Any, ...]:
    window = customers.window
    steps = np.arange(-int((window.cutoff - customers.times.min()) / period) - 2, int(window.holdout / period) + 3)
    slot = steps[np.searchsorted(period_edges(window, period, steps) + 1e-9, customers.times)]  # the last known is 0
    first = slot[customers.start]
    repeat = customers.is_repeat & (np.diff(slot, prepend=0) > 0)
    known, later = slot <= 0, (slot > 0) & (slot <= _periods_held_out(window, period))
    frequency, held_out = (np.bincount(customers.owner[repeat & part], minlength=len(first)) for part in (known, later))
    recency, last = (
        np.maximum.reduceat(np.where(by, slot, steps[0]), customers.start) for by in (known, known | later)
    )
    mean = np.zeros(len(first))
    if customers.amounts is not None:
        priced = np.flatnonzero(known & (slot > first[customers.owner]) & ~np.isnan(customers.amounts))
        owner = customers.owner[priced]
        opens = np.diff(repeat.cumsum()[priced], prepend=-1) > 0
        total, count = (np.bincount(owner, each, len(first)) for each in (customers.amounts[priced], opens))
        mean = total / np.where(count > 0, count, np.nan)
    return customers.ids, frequency, recency - first, -first, mean, held_out, last - first


def _periods_held_out(window: Window, period: float) -> int:
    steps = np.arange(1, int(window.holdout / period) + 3)
    return int((period_edges(window, period, steps) <= window.end + 1e-9).sum())
