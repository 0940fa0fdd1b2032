"""How amounts move with the date: a drift in prices and a season in basket size, where backtests support them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import chdtrc

from wtyd.data.customers import Customers

# Prior standard deviations of log amounts. A month strays by a few percent for reasons that do not last, however
# many orders it has; a season moves baskets by about a tenth, and neighbouring months alike.
MONTH_NOISE, SEASON_LEVEL, SEASON_STEP, DRIFT = 0.02, 0.15, 0.07, 1.0
SIGNIFICANCE = 0.01
CLEAR_GAIN = 0.9  # an addition must take a tenth off the backtests' squared error
MOST_ORIGINS = 12
SEASON_TESTS, DRIFT_TESTS = 3, 6  # the fewest months to forecast; more for a drift, whose error grows with time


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

    def index(self, drift: bool, carried: bool, season: bool) -> PriceIndex:
        return self._regress(len(self.months), drift, carried, season)[0]

    def choose(self, drift: bool | str, season: bool | str) -> PriceIndex | None:
        """Each is true, false or auto. Auto needs over a year, a significant effect, and better forecasts."""
        age = self.months - self.months[0]
        # With less than a year behind it, an origin knows no season, and would take part of one for a drift.
        origins = np.flatnonzero(age >= 12)
        origins = origins[len(origins) // 3 if len(origins) > MOST_ORIGINS else 0 :]
        origins = origins[:: len(origins) // MOST_ORIGINS + 1]
        drifts, seasons = (
            [False, True][: 1 + ((age >= 12).sum() >= least)] if asked == "auto" else [asked]
            for asked, least in ((drift, DRIFT_TESTS), (season, SEASON_TESTS))
        )

        def cost(choice: tuple[bool, bool, bool]) -> float:
            optional = [choice[0] and drift == "auto", choice[2] and season == "auto"]
            chances = self._regress(len(age), *choice)[2]
            if (np.array(optional) & (chances > SIGNIFICANCE)).any():
                return np.inf
            return sum(self._error(origin, *choice) for origin in origins.tolist()) / CLEAR_GAIN ** sum(optional)

        choices = [(bool(d), c, bool(s)) for d, c, s in product(drifts, (True, False), seasons) if d or c]
        best = min(choices, key=cost)
        return self.index(*best) if best[0] or best[2] else None

    def _error(self, origin: int, *choice: bool) -> float:
        """Of the forecast for the next year's months, from those before `origin`."""
        index, level, _ = self._regress(origin, *choice)
        ahead = (self.months >= self.months[origin]) & (self.months < self.months[origin] + 12)
        miss = self.logs[ahead] - level - index.log_in(self.months[ahead])
        return float(miss**2 @ (1 / (self.variance[ahead] + MONTH_NOISE**2)))

    def _regress(self, known: int, drift: bool, carried: bool, season: bool) -> tuple[PriceIndex, float, np.ndarray]:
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
