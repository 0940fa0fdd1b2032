"""The ways to split a forecast: by acquisition cohort, by a covariate or by customer."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wtyd.data.customers import Customers
from wtyd.data.window import Window
from wtyd.errors import WtydError
from wtyd.predict.business.cohorts import Future, latest_cohorts
from wtyd.predict.business.periods import period_starts

COHORTS = {"cohort": "month"} | {f"cohort:{by}": by for by in ("month", "quarter", "year")}
CUSTOMER = ("customer", "customer_id")
MOST_VALUES = 20  # a number with more is split into fifths
MOST_SEGMENTS = 1000


class Split:
    """Base class for the ways to split a forecast. This one keeps the total."""

    column: str | None = None

    def labels(self, customers: Customers) -> np.ndarray:
        return np.zeros(len(customers))

    def cuts(self, window: Window, horizon: float) -> np.ndarray:
        """Days after the cutoff at which new customers start to get another label."""
        return np.empty(0)

    def newcomers(self, future: Future, sample: Customers) -> Iterator[tuple[Any, Future]]:
        yield 0, future


@dataclass
class ByCohort(Split):
    by: str
    column = "cohort"

    def labels(self, customers: Customers) -> np.ndarray:
        return customers.window.dates(period_starts(customers.window, customers.first_time, self.by))

    def cuts(self, window: Window, horizon: float) -> np.ndarray:
        days = np.arange(1.0, round(horizon) + 1)
        cuts = days[:-1][np.diff(period_starts(window, window.cutoff + days, self.by)) > 0]
        if len(cuts) > MOST_SEGMENTS:
            raise WtydError(f"That is over {MOST_SEGMENTS:,} cohorts. Choose a shorter horizon, or cohort:year.")
        return cuts

    def newcomers(self, future: Future, sample: Customers) -> Iterator[tuple[Any, Future]]:
        window = sample.window
        labels = window.dates(period_starts(window, window.cutoff + future.edges[1:].round(), self.by))
        return ((label, future.only(labels == label)) for label in np.unique(labels))


class ByCovariate(Split):
    """New customers, and what they buy, are shared out as the latest cohorts' were."""

    column: str

    def __init__(self, name: str, blocks: Iterable[Customers]) -> None:
        self.column, self.bands = name, None
        values = pd.concat([self._values(block) for block in blocks])
        if pd.api.types.is_numeric_dtype(values) and values.nunique() > MOST_VALUES:
            self.bands = np.unique(values.quantile(np.linspace(0, 1, 6), interpolation="nearest"))
        elif values.nunique() > MOST_SEGMENTS:
            raise WtydError(f"{name} has over {MOST_SEGMENTS:,} values. Group them, or split by customer.")

    def labels(self, customers: Customers) -> np.ndarray:
        values = self._values(customers)
        if self.bands is None:
            return values.to_numpy()
        return np.where(values.isna(), np.nan, self.bands[np.digitize(values, self.bands[1:-1])])

    def newcomers(self, future: Future, sample: Customers) -> Iterator[tuple[Any, Future]]:
        latest = latest_cohorts(sample)
        own = {"first": np.ones(len(latest)), "repeat": latest.tally()}
        if latest.amounts is not None:
            own |= {"first_revenue": latest.amounts[latest.start], "repeat_revenue": latest.spending()[1]}
        totals = pd.DataFrame(own).groupby(self.labels(latest), dropna=False).sum()
        for label, shares in (totals / totals.sum()).iterrows():
            yield label, future.share(shares.fillna(shares["first"]).to_dict())

    def _values(self, customers: Customers) -> pd.Series:
        if self.column not in (table := customers.covariate_table()).column_names:
            raise WtydError(f"split={self.column} is not in this log. Use cohort, customer or one of its columns.")
        return table[self.column].to_pandas()
