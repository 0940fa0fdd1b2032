"""Whether ranking customers by `clv` finds the holdout's revenue sooner than two rules of thumb do."""

import math

import numpy as np

from wtyd.data.histories import Histories
from wtyd.evaluation.holdout import Outcome

MOST_RANKED = 2**18  # customers; of more, an even sample is ranked
FEWEST_RANKED = 10
SHARES = np.linspace(0, 1, 101)  # of the customers, from the top
TOP_TENTH = 10  # its place among those
RANKINGS = {"clv": "top_tenth_share", "past_spend": "past_spend_top_tenth_share", "rfm": "rfm_top_tenth_share"}
"""Each with its key among the holdout's figures."""


class Gains:
    """Gathers what the rankings need, a block at a time."""

    def __init__(self, at_most: int) -> None:
        self.stride, self._seen, self._parts = math.ceil(at_most / MOST_RANKED), 0, list[np.ndarray]()

    def add(self, outcome: Outcome, past: Histories) -> None:
        customers = outcome.customers
        if outcome.clv is None or customers.amounts is None:
            return
        before = np.where(customers.times <= customers.window.cutoff, np.nan_to_num(customers.amounts), 0)
        rfm = (-past.silence.numpy(), past.frequency.numpy(), np.add.reduceat(before, customers.start))
        columns = (customers.spending(held_out=True)[1], outcome.clv, *rfm)
        self._parts.append(np.stack([each[-self._seen % self.stride :: self.stride] for each in columns]))
        self._seen += len(customers)

    def curves(self) -> dict[str, np.ndarray]:
        """For each ranking, the share of the revenue that each of `SHARES` brought. Empty if there is none to share."""
        if not self._parts:
            return {}
        revenue, clv, recency, frequency, past_spend = np.hstack(self._parts)
        if len(revenue) < FEWEST_RANKED or revenue.sum() <= 0:
            return {}
        rfm = _fifth(recency) + _fifth(frequency) + _fifth(past_spend)
        return {name: _curve(merit, revenue) for name, merit in zip(RANKINGS, (clv, past_spend, rfm), strict=True)}


def _fifth(values: np.ndarray) -> np.ndarray:
    """The usual score from 1 to 5. Equal values get the same one."""
    return 1 + np.searchsorted(np.quantile(values, [0.2, 0.4, 0.6, 0.8]), values)


def _curve(merit: np.ndarray, revenue: np.ndarray) -> np.ndarray:
    """Customers of equal merit share their revenue evenly, as they would if they were taken in a random order."""
    _, group, sizes = np.unique(-merit, return_inverse=True, return_counts=True)
    taken, found = np.append(0, sizes.cumsum()), np.append(0, np.bincount(group, revenue).cumsum())
    return np.interp(np.floor(SHARES * len(merit) + 1e-6), taken, found / found[-1])
