"""The Gamma-Gamma model of spend per purchase (Fader, Hardie and Lee 2005)."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, gammaln
from scipy.stats import spearmanr

FEWEST_CUSTOMERS = 5


@dataclass(frozen=True)
class Spend:
    """Amounts are Gamma(p, nu), and each customer's nu is Gamma(q, gamma).

    `mean` is the expected amount for a customer with no repeat purchase. It is the model's own,
    p gamma / (q - 1), unless q is so near one, or below it, that this strays far above what customers spend.
    """

    p: float
    q: float
    gamma: float
    mean: float

    def expected(self, purchases: np.ndarray, total: np.ndarray) -> np.ndarray:
        """The expected amount of a future purchase, after repeat `purchases` that came to `total`."""
        return (self.gamma + total) / (self.gamma / self.mean + purchases)

    def summary(self) -> dict[str, Any]:
        return asdict(self)


def fit_spend(purchases: np.ndarray, total: np.ndarray) -> tuple[Spend | None, list[str]]:
    """Fit by maximum likelihood to each customer's repeat `purchases` and their `total`. Adds any warnings."""
    paid = total > 0
    if paid.sum() < FEWEST_CUSTOMERS:
        return None, [f"Fewer than {FEWEST_CUSTOMERS} customers have a paid repeat purchase, so value is left out."]
    count, average = purchases[paid], total[paid] / purchases[paid]
    unit = np.median(average)
    spent = count * average / unit

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        p, q, gamma = np.exp(logs)
        shape, log_own, log_prior = p * count, -np.log1p(gamma / spent), -np.log1p(spent / gamma)
        height = gammaln(shape + q) - gammaln(shape) - gammaln(q) + shape * log_own + q * log_prior
        both = digamma(shape + q)
        slopes = (
            shape * (both - digamma(shape) + log_own),
            q * (both - digamma(q) + log_prior),
            q - (shape + q) * gamma / (gamma + spent),
        )
        return -height.mean(), -np.mean(slopes, axis=1)

    bounds = np.log([(0.01, 1e4), (0.01, 1e4), (1e-8, 1e8)])
    best = minimize(loss, np.log([3, 3, 1]), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-13)
    p, q, gamma = np.exp(best.x) * [1, 1, unit]

    warnings = []
    mean = p * gamma / (q - 1) if q > 1 else np.inf
    if mean > 1.5 * average.mean():
        mean = average.mean()
        warnings.append(
            f"Spend is so uneven (q = {q:.2f}) that the spend model's own mean is unusable. "
            f"Customers with no repeat purchase get the observed average, {mean:.2f}."
        )
    if np.ptp(count) > 0 and np.ptp(average) > 1e-9 * unit:
        correlation, p_value = spearmanr(count, average)
        if abs(correlation) > 0.25 and p_value < 0.01:
            warnings.append(
                f"Spend per purchase and frequency are correlated (rank correlation {correlation:.2f}), but "
                "customer value takes them as independent. Read the value of light buyers with care."
            )
    return Spend(*map(float, (p, q, gamma, mean))), warnings
