"""The Gamma-Gamma likelihood of single amounts, given each customer's first order, covariates and months."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import digamma, gammaln

from wtyd.data.customers import Customers
from wtyd.model.spend.gamma_gamma import SHAPE_BOUNDS, FirstOrder
from wtyd.model.spend.prices import MonthlyPrices, month_of

# Prior standard deviations, which matter only in small logs: of the first order's power about a half, of its
# log offset about the mean first order, of a covariate's effect, and of a month's log prices.
POWER, OFFSET, EFFECT, MONTH = 0.5, 2.0, 0.25, 1.0
SMALLEST = 1e-3  # of the mean amount, so that a token charge cannot decide p


@dataclass(frozen=True)
class Regression:
    """Customer i's gamma is `gamma` times `first_order.factor` times exp(x_i . effects)."""

    p: float
    q: float
    gamma: float
    first_order: FirstOrder | None
    effects: np.ndarray
    monthly: MonthlyPrices


def regress(customers: Customers, coded: np.ndarray, first_mean: float | None, *, by_month: bool) -> Regression:
    """Fit to `customers` who all have paid repeat orders, with `coded` [B, C]. No `first_mean` ignores first orders.

    The first order is conditioned on, not modelled, so it may have any level and any distribution of its own.
    """
    assert customers.amounts is not None
    counted = customers.is_repeat & (customers.amounts > 0)
    unit = customers.amounts[counted].mean()
    amounts, owner = np.maximum(customers.amounts[counted] / unit, SMALLEST), customers.owner[counted]
    month = month_of(customers.times) if by_month else np.zeros(len(counted), np.int64)
    start, month = month.min(), month - month.min()
    in_month = np.bincount(month[counted], minlength=month.max() + 1)
    spent = scipy.sparse.csr_array((amounts, (owner, month[counted])), (len(customers), len(in_month)))  # [B, M]
    count, log_sum = np.bincount(owner), np.log(amounts).sum()
    counts, alike = np.unique(count, return_counts=True)
    first, first_month = customers.amounts[customers.start] / (first_mean or np.nan), month[customers.start]
    paid_first = first > 0

    # The values: log p, log q, the log level, the power, the log offset, the effects and the months' log prices.
    sizes, columns = [5, 5 + coded.shape[1]], coded.shape[1]
    centre = np.r_[1.0, 1.0, 0.0, 0.5, 0.0, np.zeros(columns + len(in_month))]
    precision = np.r_[0, 0, 0, POWER**-2, OFFSET**-2, [EFFECT**-2] * columns, [MONTH**-2] * len(in_month)]
    # Roughly each value's information, so that the steps start out well scaled.
    each = np.r_[np.array([0.5, 0.2, 2, 0.5, 0.02]) * len(count), 2 * (coded**2).sum(0), 2 * in_month]
    stretch = np.sqrt(each + precision)

    def loss(stretched: np.ndarray) -> tuple[float, np.ndarray]:
        values = stretched / stretch
        (log_p, log_q, level, power, log_offset), effects, prices = np.split(values, sizes)
        p, q, offset, deflator = np.exp(log_p), np.exp(log_q), np.exp(log_offset), np.exp(-prices)
        real_first = np.where(paid_first, first * deflator[first_month], 1)
        log_first = np.log((offset + real_first) / (offset + 1))
        gamma = np.exp((level + log_q - log_p + power * log_first + coded @ effects).clip(-200, 200))
        total, shape = spent @ deflator, p * count + q
        log_both, log_prior = np.log(gamma + total), -np.log1p(total / gamma)
        own = log_sum - in_month @ prices - count @ log_both
        height = p * own + q * log_prior.sum() + alike @ (gammaln(p * counts + q) - gammaln(q) - counts * gammaln(p))

        nu = shape / (gamma + total)
        pull = q - nu * gamma  # the slope in each customer's log gamma
        share, both = real_first / (offset + real_first), digamma(p * counts + q)
        slopes = np.r_[
            p * (own + alike @ (counts * (both - digamma(p)))) - pull.sum(),
            q * (log_prior.sum() + alike @ (both - digamma(q))) + pull.sum(),
            pull.sum(),
            pull @ log_first,
            power * pull @ (1 / (offset + 1) - share),
            pull @ coded,
            nu @ spent * deflator
            - p * in_month
            - power * np.bincount(first_month, pull * share * paid_first, len(prices)),
        ]
        strain = precision * (values - centre)
        return strain @ (values - centre) / 2 - height, (strain - slopes) / stretch

    limits = [np.log(SHAPE_BOUNDS), np.log(SHAPE_BOUNDS), (-20, 20), (0, 1), (-7, 7), *[(-20, 20)] * (len(centre) - 5)]
    bounds = np.array(limits, dtype=float)
    bounds[sizes[1] :] *= by_month
    options = {"ftol": 1e-12, "gtol": 1e-3, "maxiter": 200}
    best = scipy.optimize.minimize(
        loss, centre * stretch, jac=True, method="L-BFGS-B", bounds=bounds * stretch[:, None], options=options
    )
    (log_p, log_q, level, power, log_offset), effects, prices = np.split(best.x / stretch, sizes)
    p, q, gamma = np.exp([log_p, log_q, level + log_q - log_p]).tolist()
    first_order = FirstOrder(float(power), float(np.exp(log_offset) * first_mean), first_mean) if first_mean else None
    # A purchase tells less of its month the more it also has to tell of its customer's level.
    told = np.bincount(month[counted], (p * (1 - p / (p * count + q + 1)))[owner])
    seen = np.flatnonzero(in_month)
    return Regression(
        p, q, gamma * unit, first_order, effects, MonthlyPrices(start + seen, prices[seen], 1 / told[seen])
    )
