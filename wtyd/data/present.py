"""When "now" is for a log that a fitted model scores."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from wtyd.data.settings import LogSettings
from wtyd.data.store.file import Store
from wtyd.data.store.prepare import open_store
from wtyd.data.window import GRACE, Date, Window, observed_until

_WHOLE = 0.95  # of the model's customers: a later export may have lost a few to deletions and merged accounts
_SPARSE = 3  # days between purchases, above which the last of them says little about today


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
    cutoff, end = holdout.get("cutoff"), holdout.get("end")
    if dated := as_of is not None or end is not None:  # then no late row can move the date
        settings = replace(settings, rules_off=(*settings.rules_off, "stray_dates"))
    with open_store(orders, settings) as store:
        if cutoff is not None or end is not None:
            window = Window.of(store, settings, cutoff, end, names=("cutoff", "end"))
        else:
            window = Window.as_of(store, settings, as_of)
        stated = observed_until(store, settings)
        last = store.last_time if stated is None else stated
        if window.cutoff > last + GRACE:
            until = window.show(window.cutoff)
            store.warn(f"The log ends on {window.show(last)}, so no one counts as buying from then to {until}.")
        elif not dated and stated is None and settings.applies("segments"):
            _doubt_the_last_order(store, window, record, "data.observed_until" if holdout else "as_of (--as-of)")
        yield store, window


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
