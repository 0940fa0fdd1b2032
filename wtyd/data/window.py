"""The window of observation: the cutoff and the end of the holdout, as days since 1970."""

import contextlib
import datetime
import numbers
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wtyd.data.census import show
from wtyd.data.settings import DAY, LogSettings
from wtyd.data.store.file import Store
from wtyd.durations import to_days
from wtyd.errors import WtydError

Date = str | float | datetime.date | np.datetime64
GRACE = 14  # days: a small shop's last order may come this long before its export ends


@dataclass(frozen=True)
class Window:
    """Purchases up to and on `cutoff` are known; those in (cutoff, end] are held out."""

    cutoff: float
    end: float
    period: float | None = None  # in days, where purchases merge over more than a day
    time_unit_days: float | None = None  # set where the log's dates are plain numbers

    @classmethod
    def of(
        cls,
        store: Store,
        settings: LogSettings,
        cutoff: Date | None = None,
        end: Date | None = None,
        *,
        names: tuple[str, str] = ("data.cutoff", "data.end"),
    ) -> "Window":
        """With no cutoff everything up to `end` is known. `names` are the settings to blame in errors."""
        observed = observed_until(store, settings)
        observed = store.last_time if observed is None else observed
        last = observed if end is None else _to_time(end, store, settings, names[1])
        known = last if cutoff is None else _to_time(cutoff, store, settings, names[0])
        period = to_days(settings.period, "data.period") if settings.period else 0
        window = cls(known, last, period if period > 1 else None, store.time_unit_days)

        span = f"the log, which runs from {window.show(store.first_time)} to {window.show(observed)}"
        slack = max(31, (store.last_time - store.first_time) / 10)
        fix = "Choose a date within it, or set data.observed_until if observation went on after the last order."
        if cutoff is not None and not store.first_time <= known <= max(last, observed + GRACE):
            raise WtydError(f"{names[0]}={cutoff} lies outside {span}. {fix}")
        if not store.first_time <= last <= observed + slack:
            raise WtydError(f"{names[1]}={end} lies too far outside {span}. {fix}")
        if end is not None and last < known:
            raise WtydError(f"{names[1]}={end} is before {names[0]}={cutoff}. Choose a later end.")
        return window if last > known else cls(known, known, window.period, window.time_unit_days)

    @classmethod
    def as_of(cls, store: Store, settings: LogSettings, date: Date | None, name: str = "as_of") -> "Window":
        """Everything up to `date` is known. It may lie any distance past the log, which then counts as silence."""
        window = cls.of(store, settings)
        time = window.cutoff if date is None else _to_time(date, store, settings, name)
        if time < store.first_time:
            first = window.show(store.first_time)
            raise WtydError(f"{name}={date} is before the log's first purchase, {first}. Choose a later date.")
        return cls(time, time, window.period, window.time_unit_days)

    @property
    def holdout(self) -> float:
        return self.end - self.cutoff

    def dates(self, times: np.ndarray) -> np.ndarray:
        """Times as the log had them: datetimes, or plain numbers in its unit."""
        if self.time_unit_days:
            return times / self.time_unit_days
        return np.round(times * DAY).astype("datetime64[us]")

    def show(self, time: float) -> str:
        return show(time, self.time_unit_days)


def observed_until(store: Store, settings: LogSettings) -> float | None:
    """When observation ended, if the user said so: now, or when the store was prepared."""
    if (date := settings.observed_until or store.observed_until) is None:
        return None
    if (time := _to_time(date, store, settings, "data.observed_until")) < store.first_time:
        raise WtydError(f"data.observed_until={date} is before the log's first purchase. Choose a later date.")
    return time


def _to_time(date: Date, store: Store, settings: LogSettings, name: str) -> float:
    if store.time_unit_days:
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            return round(float(str(date)) * store.time_unit_days * DAY) / DAY
        raise WtydError(f"{name}={date} must be a plain number, as the log's dates are.")

    if str(date).lower() == "today":
        date = pd.Timestamp.now(settings.timezone).date()
    stamp = pd.NaT
    # ISO only: 01/02/2024 could be either of two days.
    if not isinstance(date, str | numbers.Real) or re.match(r"\d{4}-?\d\d-?\d\d", str(date)):
        with contextlib.suppress(ValueError, TypeError):
            stamp = pd.Timestamp(str(date))
    if stamp is pd.NaT:
        raise WtydError(f"{name}={date} is not a date. Write it like 2024-12-31, or `today`.")
    if stamp.tzinfo:
        # On the log's clock if that is known. Otherwise it keeps the day that it shows, as the log's own dates do.
        zone = settings.timezone or store.choices.get("timezone")
        stamp = (stamp.tz_convert(zone) if zone else stamp).tz_localize(None)
    time = int(stamp.as_unit("us").asm8.astype(np.int64))
    if not store.has_time_of_day:
        return float(time // DAY)
    if time % DAY == 0 and not (isinstance(date, str) and ":" in date):
        time += DAY - 1  # a bare date takes in that whole day
    return (time - time % settings.resolution) / DAY
