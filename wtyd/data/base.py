"""A customer base as a run sees it, whether it comes from an order log or from a summary table."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wtyd.data.customers import Customers, read_customers
from wtyd.data.present import memory_of, open_for_scoring
from wtyd.data.settings import LogSettings
from wtyd.data.store.file import Store
from wtyd.data.store.prepare import open_store
from wtyd.data.tables.opportunities import RfmInput, open_rfm
from wtyd.data.window import Date, Window
from wtyd.errors import WtydError

MOST_OPPORTUNITIES = 4000  # periods in a history of the BG/BB
SUMMARY_BLOCK = 2**16  # rows


class CustomerBase(ABC):
    """Customers as they look from a `window`. It holds no open file, so other processes may be given it."""

    window: Window
    rows: int
    """How many rows `blocks` can give at most. A log's customers who first buy after the cutoff are among them."""
    has_purchase_dates: bool
    """False where only each customer's frequency, recency and age are known."""
    first_time: float | None
    """Of the first purchase, in days since 1970. A summary has none."""
    reading: dict[str, Any]
    notes: list[str]
    """What the reader did, beyond what it warned of."""
    warnings: list[str]

    @property
    def as_of(self) -> str | None:
        """The cutoff as text, where it has a date."""
        return self.window.show(self.window.cutoff)

    def memory(self) -> dict[str, Any]:
        """What a model keeps of how its training data were read. It holds no id and no cell."""
        return {}

    @abstractmethod
    def blocks(self, *, ids: bool = True) -> Iterator[Customers]:
        """Everyone who is known at the cutoff, a block at a time."""

    def count_known(self) -> tuple[int, int]:
        """The customers who are known at the cutoff, and their repeat purchases by then."""
        counts = [(block.headcounts.sum(), block.headcounts @ block.tally()) for block in self.blocks(ids=False)]
        customers, repeats = np.sum(counts, 0)
        return int(customers), int(repeats)

    def unweighted(self, most_customers: int, most_purchases: int) -> "CustomerBase":
        """A base with a row for each customer. If that means repeating rows, it is a sample within these limits."""
        return self


class LogBase(CustomerBase):
    has_purchase_dates = True

    def __init__(self, store: Store, window: Window) -> None:
        self.store, self.window = store, window
        self.rows, self.first_time, self.reading = store.customers, store.first_time, store.reading
        self.notes, self.warnings = [note for note in store.notes if note not in store.warnings], store.warnings
        if store.reused:
            self.notes.append("The log is unchanged, so its store is reused.")

    def memory(self) -> dict[str, Any]:
        return memory_of(self.store, self.window)

    def blocks(self, *, ids: bool = True) -> Iterator[Customers]:
        return read_customers(self.store, self.window, ids=ids)

    def count_known(self) -> tuple[int, int]:
        if self.store.has_time_of_day or self.window.period:
            return super().count_known()
        day = math.floor(self.window.cutoff)  # the store's own counts by day spare a pass
        customers = int(self.store.arrivals.up_to(day))
        return customers, int(self.store.purchases.up_to(day)) - customers


class SummaryBase(CustomerBase):
    """A table of frequency and recency, or a log that was cut into the BG/BB's periods.

    Its purchases are spaced evenly, so it serves only a model to which their spacing means nothing.
    """

    has_purchase_dates = False
    first_time = None

    def __init__(self, given: RfmInput) -> None:
        self.given, self.unit, self.rows = given, given.rfm.unit, len(given.rfm)
        self.reading, self.notes, self.warnings = given.reading, given.notes, given.warnings
        self.window = replace(given.window, end=given.window.cutoff + given.periods_held_out * self.unit)

    @property
    def as_of(self) -> str | None:
        return None if self.given.is_table else super().as_of

    def memory(self) -> dict[str, Any]:
        return self.given.memory

    def blocks(self, *, ids: bool = True) -> Iterator[Customers]:
        done = 0
        for rfm in self.given.rfm.blocks(SUMMARY_BLOCK):
            customers = rfm.customers()
            times = customers.times + self.window.cutoff
            customers = replace(customers, window=self.window, times=times, weights=rfm.weight)
            if self.given.held_out is not None and self.window.holdout:
                counts, recency = self.given.held_out[:, done : done + len(rfm)]
                customers = _with_holdout(customers, counts, customers.first_time + recency * self.unit)
            done += len(rfm)
            yield customers

    def unweighted(self, most_customers: int, most_purchases: int) -> "SummaryBase":
        sample = self.given.rfm.sample(most_customers, most_purchases)
        window = replace(self.given.window, end=self.given.window.cutoff)
        return SummaryBase(replace(self.given, rfm=sample, window=window))

    def require_whole_periods(self) -> None:
        """The BG/BB allows at most one purchase in each whole period."""
        rfm = self.given.rfm
        fractional = (rfm.recency % 1 > 0) | (rfm.total_time % 1 > 0)
        if (broken := fractional | (rfm.frequency > rfm.recency) | ((rfm.frequency == 0) != (rfm.recency == 0))).any():
            customer = rfm.ids[int(broken.argmax())].as_py()
            raise WtydError(
                f"BG/BB counts whole periods with at most one purchase each, but {customer!r} "
                "has a fraction, or a frequency above its recency. Give the order log and data.period instead."
            )
        if rfm.total_time.max() > MOST_OPPORTUNITIES:
            raise WtydError(f"That is over {MOST_OPPORTUNITIES:,} periods. Choose longer ones, or experiment=bg_nbd.")


@contextmanager
def open_base(
    source: Any,
    settings: LogSettings,
    dates: Mapping[str, Date | None],
    *,
    bg_bb_period: float | None = None,
    trained: Mapping[str, Any] | None = None,
    keep_store_at: Path | None = None,
) -> Iterator[CustomerBase]:
    """Open a log, a store or a summary table. `dates` are `as_of`, or a holdout's `cutoff` and `end`.

    For scoring, `trained` is the model's record of its own training data. With `bg_bb_period`, a log is cut into
    periods of so many days.
    """
    unit = bg_bb_period or settings.time_unit_days or (trained or {}).get("time_unit")
    if given := open_rfm(source, settings, unit, bool(bg_bb_period), dates, trained):
        if settings.ended_column:
            raise WtydError(
                "Neither the BG/BB nor a table of frequency and recency can use data.ended_column. Remove it."
            )
        base = SummaryBase(given)
        if bg_bb_period:
            base.require_whole_periods()
        yield base
    elif trained is not None:
        with open_for_scoring(source, settings, trained, **dates) as (store, window):
            yield LogBase(store, window)
    else:
        with open_store(source, settings, keep_store_at) as store:
            yield LogBase(store, Window.of(store, settings, dates["cutoff"], dates["end"]))


def _with_holdout(customers: Customers, counts: np.ndarray, last: np.ndarray) -> Customers:
    """With `counts` [n] more purchases of unknown amount, spaced evenly from the cutoff to the time `last` [n]."""
    cutoff, owner = customers.window.cutoff, np.repeat(np.arange(len(customers)), counts)
    number = np.arange(len(owner)) - (counts.cumsum() - counts)[owner] + 1
    times = np.minimum(cutoff + (last - cutoff)[owner] * number / counts[owner], customers.window.end)
    order = np.argsort(np.append(customers.owner, owner), kind="stable")
    amounts = None if customers.amounts is None else np.append(customers.amounts, np.full(len(owner), np.nan))[order]
    return replace(
        customers, counts=customers.counts + counts, times=np.append(customers.times, times)[order], amounts=amounts
    )
