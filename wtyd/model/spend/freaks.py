"""Freak orders, such as a mistyped quantity. The Gamma-Gamma has no room for one, and would take it for a habit."""

from dataclasses import dataclass, replace

import numpy as np

from wtyd.data.customers import Customers

LARGE = 0.99  # the quantile of a shop's orders that counts as large, but ordinary
FREAK = 10  # times both a large order and the customer's own next largest. A second order like it shows that it is real
MOST_NAMED = 5
_FIRST_WORDS, _FIRST_WORDS_OF_REST = "An order of", "The same goes for"


def large_order(customers: Customers) -> float | None:
    """Of those up to the cutoff, to two digits. A summary table has no single orders, and so has none."""
    assert customers.amounts is not None
    paid = customers.amounts[(customers.amounts > 0) & (customers.times <= customers.window.cutoff)]
    if not len(paid) or np.isnan(customers.amounts[customers.start]).all():
        return None
    return float(f"{np.quantile(paid, LARGE, method='lower'):.2g}")


@dataclass(frozen=True)
class Freak:
    place: int  # among the purchases of the customers that were searched
    date: str
    amount: float
    stand_in: float
    """The customer's next largest order, or a large one if they have no other."""


def find_freaks(customers: Customers, large: float | None) -> list[Freak]:
    """Up to the cutoff. Whether an order is one does not depend on who else is among the `customers`."""
    if large is None or (amounts := customers.amounts) is None:
        return []
    freaks, window = [], customers.window
    places = np.flatnonzero(amounts > FREAK * large)
    owners = np.searchsorted(customers.start, places, "right") - 1
    # A large donor has many such orders, and two in a row show that both are real. That spares the search.
    earlier, later = amounts[places[:-1]], amounts[places[1:]]
    is_echo = (np.diff(owners) == 0) & (customers.times[places[1:]] <= window.cutoff)
    is_echo &= np.maximum(earlier, later) <= FREAK * np.minimum(earlier, later)
    is_alone = ~(np.append(is_echo, False) | np.append(False, is_echo))[: len(places)]
    for place, owner in zip(places[is_alone].tolist(), owners[is_alone].tolist(), strict=True):
        own = np.arange(customers.start[owner], customers.start[owner] + customers.counts[owner])
        if customers.times[place] > window.cutoff or np.isnan(amounts[own[0]]):  # a summary table has only averages
            continue
        others = amounts[own[(own != place) & (customers.times[own] <= window.cutoff) & (amounts[own] > 0)]]
        stand_in = float(others.max()) if len(others) else large
        if amounts[place] > FREAK * stand_in:
            freaks.append(Freak(place, window.show(customers.times[place]), float(amounts[place]), stand_in))
    return freaks


def without_freaks(customers: Customers, large: float | None) -> Customers:
    """Each one still counts as a purchase, but with the amount of its stand-in."""
    if customers.amounts is None or not (freaks := find_freaks(customers, large)):
        return customers
    amounts = customers.amounts.copy()
    amounts[[freak.place for freak in freaks]] = [freak.stand_in for freak in freaks]
    return replace(customers, amounts=amounts)


def describe_freaks(freaks: list[Freak]) -> list[str]:
    """Warnings for the largest few. They name no customer."""
    largest = sorted(freaks, key=lambda freak: -freak.amount)
    warnings = [
        f"{_FIRST_WORDS} {freak.amount:,.2f} on {freak.date} is over {FREAK} times both the shop's large orders and "
        f"any other of that customer's. So that it does not rule their value, it counts as {freak.stand_in:,.2f}. "
        "Check that it is real."
        for freak in largest[:MOST_NAMED]
    ]
    if rest := largest[MOST_NAMED:]:
        warnings.append(
            f"{_FIRST_WORDS_OF_REST} {len(rest):,} more, from {rest[-1].amount:,.2f} on {rest[-1].date} "
            f"to {rest[0].amount:,.2f} on {rest[0].date}."
        )
    return warnings


def names_an_order(warning: str) -> bool:
    """Whether it came from `describe_freaks`. A single order is customer data, which no model file may hold."""
    return warning.startswith((_FIRST_WORDS, _FIRST_WORDS_OF_REST))
