"""Samples of the store that fit in memory, whatever its size and order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wtyd.data.customers import Customers, read_customers
from wtyd.data.store.file import Store
from wtyd.data.window import Window

FOLD_CUSTOMERS = 2**18
FOLD_PURCHASES = 2**23


@dataclass(frozen=True)
class Folds:
    """Splits the customers into `count` even samples: fold i holds every `count`-th one, from the i-th.

    Only those known at the cutoff are numbered, so what comes after it cannot change a sample.
    """

    store: Store
    window: Window
    customers: int
    repeats: int
    count: int

    @classmethod
    def of(cls, store: Store, window: Window, size: int | None = None) -> "Folds":
        if store.has_time_of_day or window.period:
            counts = [(len(block), block.tally().sum()) for block in read_customers(store, window, ids=False)]
            customers, repeats = map(int, np.sum(counts, 0))
        else:  # the store's own counts by day spare a pass
            customers = int(store.arrivals.up_to(math.floor(window.cutoff)))
            repeats = int(store.purchases.up_to(math.floor(window.cutoff))) - customers
        count = math.ceil(max(customers / (size or FOLD_CUSTOMERS), (customers + repeats) / FOLD_PURCHASES))
        return cls(store, window, customers, repeats, min(count, customers))

    def blocks(self) -> Iterator[Customers]:
        """Everyone, in one pass over the store."""
        return read_customers(self.store, self.window, ids=False)

    def read(self, fold: int, *, ids: bool = False) -> Customers:
        parts, seen = [], 0
        for block in read_customers(self.store, self.window, ids=ids):
            chosen = np.arange(seen, seen + len(block)) % self.count == fold
            seen += len(block)
            if chosen.any():
                parts.append(block[chosen])
        return Customers.concatenate(parts)


def thin(customers: Customers, size: int) -> Customers:
    """At most `size` of the customers, evenly spread."""
    return customers[np.arange(len(customers)) % math.ceil(len(customers) / size) == 0]
