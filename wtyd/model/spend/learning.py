"""From a log's amounts to a spend model with a first order's effect, covariates, free orders and prices."""

import numpy as np

from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers
from wtyd.model.spend.gamma_gamma import Spend, free_orders, usable_mean
from wtyd.model.spend.prices import PriceIndex
from wtyd.model.spend.regression import EFFECT, regress


def fit_with_additions(
    customers: Customers,
    coded: np.ndarray,
    chosen: np.ndarray,
    first_mean: float | None,
    prices: PriceIndex | None,
    coding: Coding,
) -> tuple[Spend, list[str]]:
    """Fit to the `chosen` among `customers`, whose amounts are deflated, and scale to all of them."""
    assert customers.amounts is not None
    fit = regress(customers[chosen], coded[chosen], first_mean, by_month=False)
    first, (purchases, total) = customers.amounts[customers.start], customers.spending()
    by_first = fit.first_order.factor(first) if fit.first_order else np.ones(len(first))
    factor = by_first * np.exp(coded @ fit.effects)
    scale = float(1 / factor.mean())
    free = free_orders(customers)
    paid = (purchases - free)[chosen]
    average = total[chosen] / paid
    mean, warnings = usable_mean(fit.p, fit.q, fit.gamma / scale, paid, average / (scale * factor[chosen]).mean())
    largest = np.nanmax(customers.amounts) / np.nansum(customers.amounts)
    if largest > 0.2 and len(customers.amounts) > 100:
        warnings.append(f"One purchase is {largest:.0%} of all revenue, and sways every value. Check that it is real.")

    sentences = prices.describe() if prices else []
    if fit.first_order:
        rise = fit.first_order.factor(np.array(2 * fit.first_order.mean)) - 1
        points_to = f"points to later orders {rise:.0%} larger" if rise >= 0.005 else "says nothing of later orders"
        sentences.insert(0, f"A first order of twice the average {points_to}.")
    newcomer = []
    if coded.shape[1]:
        # Covariates move the first order too, which must be added back where that is not yet known.
        logs, centred = np.log(by_first), coded - coded.mean(0)
        ridge = (logs.var() + 1e-9) / EFFECT**2 * np.eye(coded.shape[1])
        effects = fit.effects + np.linalg.solve(centred.T @ centred + ridge, centred.T @ logs)
        newcomer = [-float(np.log(np.exp(coded @ effects).mean())), *effects.tolist()]
        sentences += _effects(effects, coded, coding)
    known = average if np.isnan(first).all() else first[~np.isnan(first)]
    spread = np.log(known[known > 0]).std() if known.any() else 0
    observed = {"first": known.mean(), "repeat": total.sum() / purchases.sum()}
    observed |= {"first_spread": spread, "factor_spread": np.log(by_first).std()}
    additions = (fit.first_order, prices, fit.effects.tolist(), scale, newcomer)
    plain = {name: float(value) for name, value in observed.items()}
    shapes = _beta_shapes(free, purchases) if free.any() else []
    return Spend(fit.p, fit.q, float(fit.gamma / scale), mean, *additions, plain, sentences, shapes), warnings


def _beta_shapes(hits: np.ndarray, tries: np.ndarray) -> list[float]:
    """Of a beta-binomial, by the method of moments."""
    share = hits.sum() / tries.sum()
    excess = ((hits - share * tries) ** 2).sum() / (share * (1 - share)) - tries.sum()
    correlation = np.clip(excess / max(tries @ (tries - 1), 1), 1e-3, 0.9)
    return (np.array([share, 1 - share]) * (1 / correlation - 1)).tolist()


def _effects(effects: np.ndarray, coded: np.ndarray, coding: Coding) -> list[str]:
    """The three that account for most of the differences in spend, if they come to a twentieth."""
    sizes = np.abs(effects) * coded.std(0)
    rises = [(coding.columns[i][1], np.expm1(effects[i] * coding.columns[i][2])) for i in np.argsort(-sizes)[:3]]
    return [
        f"With {change}, a customer's spend is {abs(rise):.0%} {'higher' if rise > 0 else 'lower'}."
        for change, rise in rises[: (sizes > 0.05).sum()]
    ]
