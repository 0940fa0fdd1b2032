"""What a forecast's periods brought a year earlier."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from wtyd.data.customers import Customers
from wtyd.data.window import Window
from wtyd.durations import YEAR
from wtyd.predict.business.periods import ForecastPeriods
from wtyd.predict.customers.outcomes import counted_repeats
from wtyd.predict.fitted import Fitted

WEEKS = 364  # days and weeks go back 52 weeks, so that weekdays are compared with their like
SLACK = 3  # days by which the log may start after a period does


class LastYear:
    """Adds up a base that streams past, by segment and period.

    `last_year_purchases` and `last_year_revenue` are of the customers who were known a year before the cutoff, and so
    compare with the forecast of today's customers. The `last_year_total_` columns are of the whole business.
    """

    def __init__(self, fitted: Fitted, window: Window, periods: ForecastPeriods, by: str) -> None:
        self.fitted, self._sums, self._first = fitted, list[pd.DataFrame](), np.inf
        edges = window.cutoff + periods.edges
        if by in ("day", "week") or window.time_unit_days:
            self.edges = edges - (WEEKS if by in ("day", "week") else YEAR)
        else:  # each period's first day is moved, so that February stays whole
            starts = pd.DatetimeIndex((np.floor(edges) + 1).astype(np.int64).astype("datetime64[D]"))
            self.edges = edges - (starts - (starts - pd.DateOffset(years=1))).days.to_numpy()
        self._has_ended = self.edges[1:] < edges[0] + 1

    def add(self, customers: Customers, labels: np.ndarray) -> None:
        """`labels` [B] name the customers' segments."""
        self._first = min(self._first, customers.first_time.min())
        inside = np.flatnonzero((customers.times > self.edges[0]) & (customers.times <= self.edges[-1]))
        owner, count = customers.owner[inside], len(self.edges) - 1
        segment, names = pd.factorize(labels, use_na_sentinel=False)
        cell = segment[owner] * count + np.searchsorted(self.edges, customers.times[inside]) - 1
        was_known = (customers.first_time <= self.edges[0])[owner]
        weights = {"purchases": (counted_repeats(self.fitted, customers) | ~customers.is_repeat)[inside]}
        if customers.amounts is not None:
            weights["revenue"] = np.nan_to_num(customers.amounts[inside])
        columns = {f"last_year_{name}": each * was_known for name, each in weights.items()}
        columns |= {f"last_year_total_{name}": each for name, each in weights.items()}
        self._names = list(columns)
        sums = [np.bincount(cell, each, len(names) * count).reshape(-1, count) for each in columns.values()]
        self._sums.append(pd.DataFrame(np.hstack(sums), names))

    def watch(self, blocks: Iterable[Customers]) -> Iterator[Customers]:
        """Add them as one segment."""
        for block in blocks:
            self.add(block, np.zeros(len(block)))
            yield block

    def columns(self, segments: pd.Index | None = None) -> dict[str, np.ndarray]:
        """Segment after segment. A period outside the log is NaN, and if all are, there are no columns."""
        covered = self._has_ended & (self.edges[:-1] + 1 >= self._first - SLACK)
        if not covered.any():
            return {}
        sums = pd.concat(self._sums).groupby(level=0, dropna=False).sum()
        sums = sums if segments is None else sums.reindex(segments, fill_value=0.0)
        cells = np.where(covered, sums.to_numpy().reshape(len(sums), len(self._names), -1), np.nan)
        return {name: cells[:, place].ravel() for place, name in enumerate(self._names)}
