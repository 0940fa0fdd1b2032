"""A block of the store as it looks from a cutoff."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import torch

from wtyd.caching import cached_property
from wtyd.data.covariates import Coding
from wtyd.data.histories import Histories
from wtyd.data.periods import Periods
from wtyd.data.settings import ENDED, FIRST_AMOUNT
from wtyd.data.store.file import Store
from wtyd.data.threads import map_ahead
from wtyd.data.window import Window


@dataclass(frozen=True)
class Customers:
    """n customers who had bought by the cutoff, with their m purchases up to the window's end."""

    window: Window
    ids: pa.Array | None  # [n]
    counts: np.ndarray  # [n] purchases
    times: np.ndarray  # [m] days since 1970, customer after customer
    amounts: np.ndarray | None  # [m], NaN where unknown
    attributes: pa.Table  # n rows of covariates as the log has them
    weights: np.ndarray | None = None  # [n] how many customers each row of a summary table stands for

    @classmethod
    def concatenate(cls, parts: Sequence["Customers"]) -> "Customers":
        first = parts[0]
        return cls(
            first.window,
            None if first.ids is None else pa.concat_arrays([part.ids for part in parts]),
            np.concatenate([part.counts for part in parts]),
            np.concatenate([part.times for part in parts]),
            None if first.amounts is None else np.concatenate([part.amounts for part in parts]),
            pa.concat_tables([part.attributes for part in parts]),
            None if first.weights is None else np.concatenate([part.weights for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, keep: np.ndarray) -> "Customers":
        """The customers where the mask `keep` [n] is true."""
        return self._chosen(keep, self.counts, np.repeat(keep, self.counts))

    @cached_property
    def owner(self) -> np.ndarray:
        """[m] the customer of each purchase."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def start(self) -> np.ndarray:
        """[n] the place of each customer's first purchase."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def is_repeat(self) -> np.ndarray:
        repeat = np.ones(len(self.times), dtype=bool)
        repeat[self.start] = False
        return repeat

    @property
    def first_time(self) -> np.ndarray:
        return self.times[self.start]

    @property
    def headcounts(self) -> np.ndarray:
        """[n] the `weights`, or ones where there are none."""
        return np.ones(len(self), np.int64) if self.weights is None else self.weights

    def seen_from(self, window: Window) -> "Customers":
        """Without those who first buy after the window's cutoff, and without purchases after its end."""
        if len(self) and self.times.max() <= min(window.cutoff, window.end):
            return replace(self, window=window)
        known = np.repeat(self.first_time <= window.cutoff, self.counts)
        return replace(self._with_purchases(known & (self.times <= window.end)), window=window)

    def histories(self, coding: Coding | None = None, until: float | None = None) -> Histories:
        """What is known at the cutoff, or at a later time."""
        until = self.window.cutoff if until is None else until
        known = self.times <= until
        frequency = np.add.reduceat(known, self.start, dtype=np.int64) - 1
        gaps = np.diff(self.times)[(known & self.is_repeat)[1:]]
        first = self.first_time
        last = self.times[self.start + frequency]
        columns = (gaps, frequency, last - first, until - first)
        coded = (coding or Coding()).encode(self.covariate_table(), len(self))
        now, ended = np.full(len(self), float(until)), self._ends(last, until) - first
        histories = Histories(*map(torch.from_numpy, (*columns, coded, now, ended)))
        if self.amounts is None:
            return histories
        amounts = (self.amounts[self.start], self.amounts[known & self.is_repeat])
        return histories.with_amounts(*map(torch.from_numpy, amounts))

    def _ends(self, last: np.ndarray, until: float) -> np.ndarray:
        """[n] the ends that hold at `until`, as `Histories.ended` has them. One before the `last` purchase does not."""
        if ENDED not in self.attributes.column_names:
            return np.full(len(self), np.nan)
        ends = self.attributes[ENDED].to_numpy()
        return np.where((ends >= np.floor(last)) & (ends <= until), np.maximum(ends, last), np.inf)

    def covariate_table(self) -> pa.Table:
        if self.amounts is None:
            return self.attributes
        columns = dict(zip(self.attributes.column_names, self.attributes.columns, strict=True))
        return pa.table(columns | {FIRST_AMOUNT: pa.array(self.amounts[self.start], from_pandas=True)})

    def tally(self, held_out: bool = False) -> np.ndarray:
        """[n] repeat purchases before the cutoff, or after it."""
        return np.add.reduceat(self._repeats(held_out), self.start, dtype=np.int64)

    def spending(self, held_out: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """[n] the number of those repeat purchases that have an amount, and [n] the amounts' sum."""
        return self._spending(held_out=True) if held_out else self._past_spending

    def repeats_in_new_periods(self, periods: Periods) -> np.ndarray:
        """[m] true for the repeat purchases that are the first of their period."""
        if periods not in self._new_periods:
            period = periods.index(torch.tensor(self.times)).numpy()
            self._new_periods[periods] = self.is_repeat & np.append(False, period[1:] != period[:-1])
        return self._new_periods[periods]

    @cached_property
    def _new_periods(self) -> dict[Periods, np.ndarray]:
        return {}

    @cached_property
    def _past_spending(self) -> tuple[np.ndarray, np.ndarray]:
        return self._spending(held_out=False)

    def _spending(self, held_out: bool) -> tuple[np.ndarray, np.ndarray]:
        assert self.amounts is not None
        counted = self._repeats(held_out) & ~np.isnan(self.amounts)
        total = np.add.reduceat(np.where(counted, self.amounts, 0.0), self.start)
        return np.add.reduceat(counted, self.start, dtype=np.int64), total

    def _repeats(self, held_out: bool) -> np.ndarray:
        return self.is_repeat & ((self.times > self.window.cutoff) == held_out)

    def _with_purchases(self, keep: np.ndarray) -> "Customers":
        if keep.all():
            return self
        counts = np.add.reduceat(keep, self.start, dtype=np.int64)
        return self._chosen(counts > 0, counts, keep)

    def _chosen(self, present: np.ndarray, counts: np.ndarray, keep: np.ndarray) -> "Customers":
        """The customers who are `present` [n], with `counts` [n] purchases: those that are marked in `keep` [m]."""
        if keep.all():
            return self
        return Customers(
            self.window,
            None if self.ids is None else self.ids.filter(present),
            counts[present],
            self.times[keep],
            None if self.amounts is None else self.amounts[keep],
            self.attributes.filter(present) if self.attributes.num_columns else self.attributes,
            None if self.weights is None else self.weights[present],
        )

    def _merged(self, period: float) -> "Customers":
        """One purchase a period, dated at the first; the cutoff always starts a new one. Weeks start Monday."""
        slot = 2 * np.floor((self.times + (0 if self.window.time_unit_days else 3)) / period)
        opens = ~self.is_repeat | (np.diff(slot + (self.times > self.window.cutoff), prepend=np.nan) != 0)
        merged = self._with_purchases(opens)
        if self.amounts is None:
            return merged
        starts = np.flatnonzero(opens)
        known = np.logical_or.reduceat(~np.isnan(self.amounts), starts)
        return replace(merged, amounts=np.where(known, np.add.reduceat(np.nan_to_num(self.amounts), starts), np.nan))


def read_customers(store: Store, window: Window, *, ids: bool = True) -> Iterator[Customers]:
    """Stream the store a block at a time, leaving out those who first buy after the cutoff."""

    def read(index: int) -> Customers:
        block = store.block(index, ids=ids)
        counts = np.diff(block.offsets)
        known = Customers(window, block.ids, counts, block.times, block.amounts, block.covariates).seen_from(window)
        return known._merged(window.period) if window.period and len(known) else known

    threads = 1 if ids else 2  # ids are for scoring, which is far slower than this, and needs the memory
    return (customers for customers in map_ahead(read, range(store.block_count), threads) if len(customers))
