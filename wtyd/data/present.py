"""When "now" is for a log that a fitted model scores."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from wtyd.data.census import show
from wtyd.data.settings import LogSettings
from wtyd.data.store.file import Store
from wtyd.data.store.prepare import open_store
from wtyd.data.window import GRACE, Date, Window, observed_until

_WHOLE = 0.95  # of the model's customers: a later export may have lost a few to deletions and merged accounts
_SPARSE = 3  # days between purchases, above which the last of them says little about today
_ARRIVAL_POINTS = 100  # dates at which a model notes how many customers had come
_OPENING = 60  # days, in which most of a shop's active customers show up
_RUSH = 1.5  # times the usual number of new customers


@contextmanager
def open_for_scoring(
    orders: Any,
    settings: LogSettings,
    record: Mapping[str, Any],
    as_of: Date | None = None,
    **holdout: Date | None,
) -> Iterator[tuple[Store, Window]]:
    """The store of a log, and its window: `as_of` a date, or with a holdout from `cutoff` to `end`.

    `record` is the model's. Doubts about the date are added to the store's warnings.
    """
    settings = scoring_settings(settings, record, is_dated=as_of is not None or holdout.get("end") is not None)
    with open_store(orders, settings) as store:
        yield store, scoring_window(store, settings, record, as_of, **holdout)


def scoring_settings(settings: LogSettings, record: Mapping[str, Any], is_dated: bool) -> LogSettings:
    """With the model's memory of its training log. Where the user gives the date, no late row can move it."""
    rules_off = (*settings.rules_off, "stray_dates") if is_dated else settings.rules_off
    return replace(settings, rules_off=rules_off, remembered=record.get("reading", {}))


def scoring_window(
    store: Store, settings: LogSettings, record: Mapping[str, Any], as_of: Date | None = None, **holdout: Date | None
) -> Window:
    cutoff, end, memory = holdout.get("cutoff"), holdout.get("end"), settings.remembered
    if "arrivals" in memory and settings.applies("segments"):
        _doubt_the_first_orders(store, *memory["arrivals"])
    if cutoff is not None or end is not None:
        window = Window.of(store, settings, cutoff, end, names=("cutoff", "end"))
    else:
        window = Window.as_of(store, settings, as_of)
    stated = observed_until(store, settings)
    last = store.last_time if stated is None else stated
    if window.cutoff > last + GRACE:
        until = window.show(window.cutoff)
        store.warn(f"The log ends on {window.show(last)}, so no one counts as buying from then to {until}.")
    elif as_of is None and end is None and stated is None and settings.applies("segments"):
        _doubt_the_last_order(store, window, record, "data.observed_until" if holdout else "as_of (--as-of)")
    return window


def memory_of(store: Store, window: Window) -> dict[str, Any]:
    """What a model keeps of its training log, under "reading" in its record: no id, and no cell of any row."""
    days = np.unique(np.linspace(store.first_time - 1, window.cutoff, _ARRIVAL_POINTS) // 1)
    arrivals = [days.tolist(), [store.arrivals.up_to(day) for day in days]]
    return store.choices | {"columns": store.reading.get("columns", {}), "arrivals": arrivals}


def _doubt_the_first_orders(store: Store, days: list[float], customers: list[int]) -> None:
    """An export of the latest orders starts late, and with far more "new" customers than the business gains.

    The training log had this many `customers` by each of these `days`.
    """
    start = store.first_time // 1 - 1
    end = min(store.last_time, start + _OPENING)
    if start <= days[0] + GRACE:
        return
    # Beyond the training log, customers are taken to come as they did in its last quarter.
    since = max(days[0], days[-1] - 90)
    pace = (customers[-1] - np.interp(since, days, customers)) / max(1, days[-1] - since)
    before, after = (np.interp(day, days, customers) + pace * max(0, day - days[-1]) for day in (start, end))
    usual, found = after - before, store.arrivals.up_to(end)
    if found > _RUSH * usual + 3 * np.sqrt(usual) + 5:
        first, trained = (show(day, store.time_unit_days) for day in (store.first_time, days[0] + 1))
        store.warn(
            f"The histories seem to be cut short: the log starts on {first}, the model's started on {trained}, and "
            f"{found:,} customers first appear in {end - start:.0f} days that would bring about {usual:,.0f}. All are "
            "scored as new. If they bought before, give all of their orders."
        )


def _doubt_the_last_order(store: Store, window: Window, record: Mapping[str, Any], setting: str) -> None:
    """A whole log ends about today. Some of its customers, such as those who have lapsed, need not."""
    if not store.time_unit_days and abs(time.time() / 86400 - store.last_time) <= _SPARSE:
        return
    trained, then, known = record.get("cutoff"), record.get("customers"), 0
    if trained is not None:
        known = store.arrivals.up_to(trained)
        if store.last_time == trained:
            return
    whole = bool(then and known >= _WHOLE * then)
    sparse = store.purchases.wait() > _SPARSE and not whole
    if trained is not None and store.last_time < trained - (GRACE if whole else 0 if sparse else _SPARSE):
        doubt = f"that is before the model's own cutoff, {window.show(trained)}"
    elif trained is not None and then and known and not whole and store.last_time > trained + _SPARSE:
        doubt = f"it looks like a segment: it has {known:,} customers by the model's cutoff, not {then:,}"
    elif sparse:
        doubt = "it has too few purchases to show when observation ended"
    else:
        return
    store.warn(
        f"Took the log's last purchase, {window.show(store.last_time)}, for today, though {doubt}. If these "
        f"customers have been silent since, their forecasts are too high: set {setting} to the real date or `today`."
    )
