"""Samples of a base that fit in memory, whatever its size and order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wtyd.data.base import CustomerBase
from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.errors import WtydError

FOLD_CUSTOMERS = 2**18
FOLD_PURCHASES = 2**23
FEWEST_COLD = 10  # customers for `cold_start.fraction` to hold out


@dataclass(frozen=True)
class Folds:
    """Splits the customers into `count` even samples: fold i holds every `count`-th one, from the i-th.

    Only those known at the cutoff are numbered, so what comes after it cannot change a sample.
    """

    base: CustomerBase
    customers: int
    repeats: int
    count: int
    withheld: np.ndarray | None = None
    """[customers] true for those whom `cold_start.fraction` keeps out of the fit."""

    @classmethod
    def of(cls, base: CustomerBase, size: int | None = None) -> "Folds":
        base = base.unweighted(FOLD_CUSTOMERS, FOLD_PURCHASES)
        customers, repeats = base.count_known()
        count = math.ceil(max(customers / (size or FOLD_CUSTOMERS), (customers + repeats) / FOLD_PURCHASES))
        return cls(base, customers, repeats, min(count, customers))

    def withholding(self, fraction: float, seed: int, of_everyone: bool) -> "Folds":
        """Without that share of the first fold, or of the whole base."""
        withheld = np.zeros(self.customers, dtype=bool)
        pool = withheld if of_everyone else withheld[:: self.count]
        pool[:] = np.random.default_rng([seed, 1]).permutation(len(pool)) < int(fraction * len(pool))
        if withheld.sum() < FEWEST_COLD:
            raise WtydError(
                f"cold_start.fraction={fraction} holds out under {FEWEST_COLD} customers. Raise it, or set it to 0."
            )
        return replace(self, withheld=withheld)

    def size(self, fold: int) -> int:
        everyone = len(range(fold, self.customers, self.count))
        return everyone if self.withheld is None else everyone - int(self.withheld[fold :: self.count].sum())

    def blocks(self, fold: int | None = None, *, withheld: bool = False, ids: bool = False) -> Iterator[Customers]:
        """In one pass over the base: one `fold` or all of them, and either the training customers or the `withheld`."""
        seen = 0
        for block in self.base.blocks(ids=ids):
            numbers, seen = np.arange(seen, seen + len(block)), seen + len(block)
            chosen = np.ones(len(block), dtype=bool) if fold is None else numbers % self.count == fold
            if self.withheld is not None:
                chosen &= self.withheld[numbers] == withheld
            if chosen.any():
                yield block[chosen]

    def read(self, fold: int, *, ids: bool = False) -> Customers:
        return Customers.concatenate(list(self.blocks(fold, ids=ids)))


@dataclass(frozen=True)
class TrainingData:
    """A base that is ready to be fitted. Its first fold is in memory, as `customers` and as their `histories`."""

    base: CustomerBase
    folds: Folds
    customers: Customers
    coding: Coding
    histories: Histories

    @classmethod
    def of(cls, base: CustomerBase, covariates: Sequence[str], folds: Folds | None = None) -> "TrainingData":
        """The coding of the `covariates` is learned from the first fold."""
        folds = folds or Folds.of(base)
        customers = folds.read(0)
        if not customers.tally().any():
            by = f" by {base.as_of}" if base.as_of else ""
            raise WtydError(
                f"There are no repeat purchases{by}, so there is nothing to learn from. "
                "Check the customer column, or use a longer log or a later data.cutoff."
            )
        coding = Coding.learn(customers.covariate_table(), covariates)
        return cls(base, folds, customers, coding, customers.histories(coding))


def thin(customers: Customers, size: int) -> Customers:
    """At most `size` of the customers, evenly spread."""
    return customers[np.arange(len(customers)) % math.ceil(len(customers) / size) == 0]
