"""Lays customers' forecasts out over periods, so that any choice of periods adds up to the same totals."""

from dataclasses import replace

import numpy as np
import torch

from wtyd.data.customers import Customers
from wtyd.data.window import Window
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns
from wtyd.predict import value
from wtyd.predict.business.periods import month_ends
from wtyd.predict.fitted import Fitted


class Layout:
    """For periods that end `ends` [E] days after the window's cutoff. Customers must be scored with its `options`.

    A customer's revenue is that of the customer table. Where prices move, the calendar's months share it out.
    """

    def __init__(self, fitted: Fitted, window: Window, options: ForecastOptions, ends: np.ndarray) -> None:
        self.fitted, self.ends = fitted, ends
        self.value_options = value.for_value(fitted, replace(options, period_ends=()))
        prices = fitted.spend.prices if fitted.spend else None
        months = month_ends(window, options.horizon) if prices else ends[-1:]
        self._cuts = np.unique(np.concatenate([ends, months, self.value_options.period_ends]))
        if periods := fitted.periods:  # 30.4 days may hold a whole month, and 31 days none
            begun = [periods.within(window.cutoff, days) for days in self._cuts]
            self._cuts = self._cuts[np.argsort(np.minimum(begun, begun[-1]), kind="stable")]
        self.options = replace(options, period_ends=tuple(self._cuts.tolist()))
        self._prices = np.ones(len(self._cuts))
        if prices:
            self._prices = self._membership(months) @ prices.between(window.cutoff + np.append(0, months))

    def for_value(self, scores: Columns) -> Columns:
        """The `scores` as `value_options` would have given them."""
        others = {name: values for name, values in scores.items() if name != "by_period"}
        if not (slices := self.value_options.period_ends):
            return others
        return others | {"by_period": torch.from_numpy(scores["by_period"].numpy() @ self._membership(slices))}

    def columns(self, customers: Customers, scores: Columns) -> dict[str, np.ndarray]:
        """[B, E] `purchases` and their `variance`; with amounts, `revenue` and `revenue_variance` too."""
        by_cut, starts = scores["by_period"].numpy(), self._starts(self.ends)
        purchases = np.add.reduceat(by_cut, starts, axis=1) if len(starts) < len(self._cuts) else by_cut
        columns = {"purchases": purchases, "variance": thinned_variance(purchases, scores["variance"].numpy()[:, None])}
        if (amount := value.expected_spend(self.fitted, customers, self.for_value(scores), self.value_options)) is None:
            return columns
        amount = amount[:, None]
        if self.fitted.spend and self.fitted.spend.prices:
            priced = np.add.reduceat(by_cut * self._prices, starts, axis=1)
            mean_price = _ratio(priced.sum(1, keepdims=True), purchases.sum(1, keepdims=True))
            amount = amount * _ratio(priced, purchases) / mean_price
        shape = value.spend_shape(self.fitted, customers)[:, None]
        variance = value.revenue_variance(self.fitted, purchases, columns["variance"], amount, shape)
        return columns | {"revenue": amount * purchases, "revenue_variance": variance}

    def _starts(self, ends: np.ndarray | tuple[float, ...]) -> np.ndarray:
        """The place of the first cut in each of the periods that have these `ends`."""
        place = {cut: number for number, cut in enumerate(self._cuts.tolist())}
        return np.array([0, *(place[end] + 1 for end in ends[:-1])])

    def _membership(self, ends: np.ndarray | tuple[float, ...]) -> np.ndarray:
        """[cuts, K] one where a cut lies in a period."""
        return np.eye(len(ends))[np.searchsorted(self._starts(ends), np.arange(len(self._cuts)), "right") - 1]


def thinned_variance(counts: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each period's variance, if purchases fall independently into `counts` [..., E] and total this `variance`."""
    total = counts.sum(-1, keepdims=True)
    thinned = counts / total.clip(min=1e-300)  # in place from here on, since a large base has many cells
    thinned *= thinned
    thinned *= variance - total
    thinned += counts
    return thinned


def _ratio(priced: np.ndarray, purchases: np.ndarray) -> np.ndarray:
    """The mean price index; one where nothing is bought."""
    return np.divide(priced, purchases, out=np.ones_like(priced), where=purchases > 1e-200)
