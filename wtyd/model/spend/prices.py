"""How amounts move with the date: a drift in prices and a season in basket size."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from wtyd.data.customers import Customers

# Prior standard deviations of log amounts. A month strays by a few percent for reasons that do not last, however
# many orders it has; a season moves baskets by about a tenth, and neighbouring months alike.
MONTH_NOISE, SEASON_LEVEL, SEASON_STEP, DRIFT = 0.02, 0.15, 0.07, 1.0


def month_of(times: np.ndarray) -> np.ndarray:
    """Calendar months since January 1970, from days since then."""
    days = np.floor(times).astype(np.int64)
    first = days.min() if days.size else 0
    table = np.arange(first, days.max(initial=first) + 1).astype("datetime64[D]").astype("datetime64[M]")
    return table.astype(np.int64)[days - first]


@dataclass(frozen=True)
class PriceIndex:
    """A factor on every amount, by calendar month. Its drift is zero at `now`, and stands still outside `span`."""

    now: int
    span: Sequence[int]
    drift: float = 0.0  # in log amounts, a year
    season: Sequence[float] = ()  # log factors, from January

    def log_in(self, months: np.ndarray) -> np.ndarray:
        trend = self.drift * (months.clip(self.span[0], self.span[1]) - self.now) / 12
        return trend + np.asarray(self.season)[months % 12] if self.season else trend

    def at(self, times: np.ndarray) -> np.ndarray:
        months = month_of(times)
        first = months.min(initial=self.now)
        return np.exp(self.log_in(np.arange(first, months.max(initial=first) + 1)))[months - first]

    def between(self, edges: np.ndarray) -> np.ndarray:
        """[K] the mean over the days in each (edges[k], edges[k + 1]]."""
        days = np.arange(np.floor(edges[0]), np.ceil(edges[-1]) + 1)
        area = np.interp(edges, days, self.at(days).cumsum())
        lengths = np.diff(edges)
        return np.where(lengths > 1e-3, np.diff(area) / lengths.clip(min=1e-3), self.at(edges[1:]))

    def deflate(self, customers: Customers) -> Customers:
        return replace(customers, amounts=customers.amounts / self.at(customers.times))

    def describe(self) -> list[str]:
        course = "is carried forward" if self.span[1] > self.now else "is taken to stop at the cutoff"
        low, high = np.expm1([min(self.season, default=0), max(self.season, default=0)])
        sentences = [
            (self.drift, f"Amounts drift by {np.expm1(self.drift):+.1%} a year, which {course}."),
            (self.season, f"Amounts have a season, from {low:+.0%} to {high:+.0%} by month."),
        ]
        return [sentence for present, sentence in sentences if present]


@dataclass(frozen=True)
class MonthlyPrices:
    """What the same customers spent a purchase in each of `months`, in logs, with its sampling variance."""

    months: np.ndarray
    logs: np.ndarray
    variance: np.ndarray

    def regress(self, known: int, drift: bool, carried: bool, season: bool) -> tuple[PriceIndex, float, np.ndarray]:
        """From the first `known` months: the index, its level, and the p-values of the drift and of the season."""
        months, logs, weight = self.months[:known], self.logs[:known], 1 / (self.variance[:known] + MONTH_NOISE**2)
        first, now = int(months[0]), int(months[-1])
        design = np.column_stack([np.ones(known), drift * (months - now) / 12, season * np.eye(12)[months % 12]])
        steps, prior = np.eye(12) - np.roll(np.eye(12), 1, 0), np.diag([0, DRIFT**-2, *[SEASON_LEVEL**-2] * 12])
        prior[2:, 2:] += steps.T @ steps / SEASON_STEP**2
        information = design.T * weight @ design
        covariance = np.linalg.inv(information + prior)
        values = covariance @ (design.T * weight @ logs)
        sampling = covariance @ information @ covariance
        chances = []
        for part in (slice(1, 2), slice(2, None)):
            inverse = np.linalg.pinv(sampling[part, part], 1e-9, hermitian=True)
            freedom = max(round(np.trace(inverse @ sampling[part, part])), 1)
            chances.append(chdtrc(freedom, values[part] @ inverse @ values[part]))
        # A drift is carried forward for no longer than it has been seen.
        span = [first, now + carried * (now - first + 1)]
        index = PriceIndex(now, span, float(values[1]), values[2:].tolist() if season else [])
        return index, values[0], np.array(chances)
