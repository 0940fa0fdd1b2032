"""Whether amounts drift, and whether they have a season.

The candidates are regressions on one figure a month, so they are compared on that series, with no customers to refit.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from wtyd.model.spend.prices import MONTH_NOISE, MonthlyPrices, PriceIndex

SIGNIFICANCE = 0.01
CLEAR_GAIN = 0.9  # an addition must take a tenth off the squared error of the months' forecasts
MOST_ORIGINS = 12
SEASON_TESTS, DRIFT_TESTS = 3, 6  # the fewest months to forecast; more for a drift, whose error grows with time


class Candidate(NamedTuple):
    drift: bool
    carried: bool  # whether the drift goes on after the cutoff
    season: bool


def choose_prices(monthly: MonthlyPrices, drift: bool | str, season: bool | str) -> PriceIndex | None:
    """Each is true, false or auto. Auto needs over a year, a significant effect, and better forecasts."""
    # With less than a year behind it, an origin knows no season, and would take part of one for a drift.
    testable = np.flatnonzero(monthly.months - monthly.months[0] >= 12)
    origins = testable[len(testable) // 3 if len(testable) > MOST_ORIGINS else 0 :]
    origins = origins[:: len(origins) // MOST_ORIGINS + 1]

    def options(asked: bool | str, fewest_tests: int) -> list[bool]:
        if asked != "auto":
            return [bool(asked)]
        return [False, True] if len(testable) >= fewest_tests else [False]

    def cost(candidate: Candidate) -> float:
        optional = np.array([candidate.drift and drift == "auto", candidate.season and season == "auto"])
        p_values = monthly.regress(len(monthly.months), *candidate)[2]
        if (optional & (p_values > SIGNIFICANCE)).any():
            return np.inf
        return sum(_error(monthly, origin, candidate) for origin in origins.tolist()) / CLEAR_GAIN ** optional.sum()

    combinations = product(options(drift, DRIFT_TESTS), (True, False), options(season, SEASON_TESTS))
    best = min((each for each in map(Candidate._make, combinations) if each.drift or each.carried), key=cost)
    return monthly.regress(len(monthly.months), *best)[0] if best.drift or best.season else None


def _error(monthly: MonthlyPrices, origin: int, candidate: Candidate) -> float:
    """The weighted squared error of the forecast for the next year's months, from those before `origin`."""
    index, level, _ = monthly.regress(origin, *candidate)
    ahead = (monthly.months >= monthly.months[origin]) & (monthly.months < monthly.months[origin] + 12)
    miss = monthly.logs[ahead] - level - index.log_in(monthly.months[ahead])
    return float(miss**2 @ (1 / (monthly.variance[ahead] + MONTH_NOISE**2)))
