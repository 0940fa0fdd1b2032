"""The Gamma-Gamma model of spend per purchase (Fader, Hardie and Lee 2005). See docs/value.md."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy.special import betaincinv, digamma, gammaln

from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers
from wtyd.model.spend.freaks import LARGE, without_freaks
from wtyd.model.spend.prices import PriceIndex

FEWEST_CUSTOMERS = 5
TOO_FEW = f"Fewer than {FEWEST_CUSTOMERS} customers have a paid repeat purchase, so value is left out."
SHAPE_BOUNDS = (0.01, 1e4)


@dataclass(frozen=True)
class FirstOrder:
    """A customer's level goes with (offset + their first amount) ** power.

    A power of one is the Gamma-Gamma's own update by one more purchase, and zero ignores the first order.
    """

    power: float
    offset: float
    mean: float  # of paid first orders; it stands in for one that was free or has no amount

    def factor(self, amounts: np.ndarray) -> np.ndarray:
        return ((self.offset + np.where(amounts > 0, amounts, self.mean)) / (self.offset + self.mean)) ** self.power


@dataclass(frozen=True)
class Spend:
    """Repeat amounts are Gamma(p, nu), and each customer's nu is Gamma(q, gamma).

    `mean` is the expected amount for a customer of whom nothing is known. It is the model's own,
    p gamma / (q - 1), unless q is so near one, or below it, that this strays far above what customers spend.
    The first order and the covariates multiply a customer's gamma, by a factor of one on average.
    All amounts are at a price index of one.
    """

    p: float
    q: float
    gamma: float
    mean: float
    first_order: FirstOrder | None = None
    prices: PriceIndex | None = None
    effects: Sequence[float] = ()  # of the coded covariates on log spend, beside the first order's
    scale: float = 1.0  # brings the factors' average to one
    newcomer_effects: Sequence[float] = ()  # an intercept and the effects where the first order is not yet known
    observed: Mapping[str, float] | None = None
    """The means of `first` and `repeat` amounts, and the spreads of the logs of first amounts and their factors."""
    sentences: Sequence[str] = ()
    free: Sequence[float] = ()
    """The Beta shapes of a customer's share of free repeat orders, if any. p, q, gamma and mean are of paid ones."""
    observed_large_order: float | None = None

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Spend":
        parts = {"first_order": FirstOrder, "prices": PriceIndex}
        return cls(**{**plain, **{name: kind(**plain[name]) for name, kind in parts.items() if plain.get(name)}})

    def summary(self) -> dict[str, Any]:
        """Plain data, without the additions that the model lacks and the constants that only it reads."""
        private = ("scale", "newcomer_effects", "observed_large_order")
        return {name: value for name, value in asdict(self).items() if value and name not in private}

    @property
    def large_order(self) -> float:
        """What freak orders are measured by: as in the training log, or else as this model has it."""
        if self.observed_large_order:
            return self.observed_large_order
        share = betaincinv(self.p, self.q, LARGE)  # an amount over gamma has the beta prime law
        return float(self.gamma * share / max(1 - share, 1e-12))

    def expected(self, purchases: np.ndarray, total: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """The expected amount of a future purchase, after repeat `purchases` that came to `total`."""
        return (self.gamma * factor + total) / (self.gamma / self.mean + purchases)

    def posterior(self, customers: Customers, coding: Coding) -> tuple[np.ndarray, np.ndarray]:
        """[B] each customer's expected amount at a price index of one, and [B] the shape of their nu."""
        customers = without_freaks(customers, self.large_order)
        if self.prices:
            customers = self.prices.deflate(customers)
        assert customers.amounts is not None
        purchases, total = customers.spending()
        factor = self.scale * (self.first_order.factor(customers.amounts[customers.start]) if self.first_order else 1)
        if self.effects:
            factor = factor * np.exp(coding.encode(customers.covariate_table(), len(customers)) @ self.effects)
        if not self.free:
            return self.expected(purchases, total, factor), self.shape(purchases)
        paid = purchases - free_orders(customers)
        share = (self.free[1] + paid) / (sum(self.free) + purchases)
        return share * self.expected(paid, total, factor), self.shape(paid)

    def shape(self, purchases: np.ndarray) -> np.ndarray:
        """Of the posterior of nu: q + p x, wherever `mean` is the model's own."""
        return 1 + self.p * (self.gamma / self.mean + purchases)

    @property
    def newcomer_shape(self) -> float:
        """Of nu before the first order is known, which adds the variance of its log factor."""
        spread = self.observed["factor_spread"] if self.observed else 0
        return 1 + 1 / (self.mean / (self.p * self.gamma) + spread**2)

    def newcomer(self, coded: np.ndarray) -> np.ndarray:
        """[B] the expected repeat amount of customers known only by their `coded` covariates [B, C]."""
        mean = self.mean * (self.free[1] / sum(self.free) if self.free else 1)
        if not self.newcomer_effects:
            return np.full(len(coded), mean)
        return mean * np.exp(self.newcomer_effects[0] + coded @ self.newcomer_effects[1:])


def free_orders(customers: Customers) -> np.ndarray:
    """[B] the repeat purchases up to the cutoff that came to nothing."""
    free = np.flatnonzero(customers.amounts == 0)
    free = free[customers.is_repeat[free] & (customers.times[free] <= customers.window.cutoff)]
    return np.bincount(customers.owner[free], minlength=len(customers))


def fit_spend(purchases: np.ndarray, total: np.ndarray) -> tuple[Spend | None, list[str]]:
    """Fit by maximum likelihood to each customer's repeat `purchases` and their `total`. Adds any warnings."""
    paid = total > 0
    if paid.sum() < FEWEST_CUSTOMERS:
        return None, [TOO_FEW]
    count, average = purchases[paid], total[paid] / purchases[paid]
    unit = np.median(average)
    spent = count * average / unit

    # The third value is the level p gamma / q. With gamma itself, one price makes a valley too narrow to follow.
    to_logs = np.array([[1, 0, 0], [0, 1, 0], [-1, 1, 1]])

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        p, q, gamma = np.exp(to_logs @ values)
        shape, log_own, log_prior = p * count, -np.log1p(gamma / spent), -np.log1p(spent / gamma)
        height = gammaln(shape + q) - gammaln(shape) - gammaln(q) + shape * log_own + q * log_prior
        both = digamma(shape + q)
        slopes = (
            shape * (both - digamma(shape) + log_own),
            q * (both - digamma(q) + log_prior),
            q - (shape + q) * gamma / (gamma + spent),
        )
        return -height.mean(), -np.mean(slopes, axis=1) @ to_logs

    bounds = np.log([SHAPE_BOUNDS, SHAPE_BOUNDS, (1e-8, 1e8)])
    best = scipy.optimize.minimize(loss, np.log([3, 3, 1]), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-13)
    p, q, gamma = (np.exp(to_logs @ best.x) * [1, 1, unit]).tolist()
    mean, warnings = usable_mean(p, q, gamma, count, average)
    return Spend(p, q, gamma, mean), warnings


def usable_mean(p: float, q: float, gamma: float, count: np.ndarray, average: np.ndarray) -> tuple[float, list[str]]:
    """`Spend.mean`, and doubts about the model, given repeat buyers' `count` of purchases and their `average`."""
    warnings = []
    mean = p * gamma / (q - 1) if q > 1 else np.inf
    if mean > 1.5 * average.mean():
        mean = average.mean()
        warnings.append(
            f"Spend is so uneven (q = {q:.2f}) that the spend model's own mean is unusable. "
            f"Customers with no repeat purchase get the observed average, {mean:.2f}."
        )
    if np.ptp(count) > 0 and np.ptp(average) > 1e-9 * np.median(average):
        correlation = pd.Series(count).rank().corr(pd.Series(average).rank())
        if abs(correlation) > max(0.25, 2.58 / np.sqrt(len(count) - 1)):  # sizeable, and significant at 1%
            warnings.append(
                f"Spend per purchase and frequency are correlated (rank correlation {correlation:.2f}), but "
                "customer value takes them as independent. Read the value of light buyers with care."
            )
    return float(mean), warnings
