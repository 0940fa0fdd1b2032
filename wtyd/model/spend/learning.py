"""From a log's amounts to a spend model, with the additions that are asked for or that backtests support."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers
from wtyd.errors import WtydError
from wtyd.model.spend.gamma_gamma import FEWEST_CUSTOMERS, TOO_FEW, Spend, fit_spend, free_orders, usable_mean
from wtyd.model.spend.prices import PriceIndex, month_of
from wtyd.model.spend.regression import EFFECT, regress

ADDITIONS = ("first_order", "covariates", "drift", "season")
MOST_CUSTOMERS = 2**15  # repeat buyers in a fit: they settle the mean amount to within about half a percent


def check_spend(settings: Any) -> None:
    if not isinstance(settings, Mapping):
        raise WtydError(f"There is no spend={settings}. Choose from auto, gamma_gamma.")
    for name in ADDITIONS:
        if settings[name] not in (True, False, "auto"):
            raise WtydError(f"spend.{name}={settings[name]} is not offered. Use true, false or auto.")


def learn_spend(customers: Customers, coding: Coding, settings: Mapping[str, Any]) -> tuple[Spend | None, list[str]]:
    """The spend model, if the log has amounts, and any warnings. Nothing after the customers' cutoff is used."""
    if customers.amounts is None:
        return None, []
    if not any(settings[name] for name in ADDITIONS):
        return fit_spend(*customers.spending())
    cutoff = customers.window.cutoff
    customers = customers.seen_from(replace(customers.window, end=cutoff))
    total = customers.spending()[1]
    if (total > 0).sum() < FEWEST_CUSTOMERS:
        return None, [TOO_FEW]
    months, dated = np.ptp(month_of(customers.times)) + 1, (settings["drift"], settings["season"])
    if settings["season"] is True and months < 12:
        raise WtydError("spend.season=true needs a year of orders before the cutoff. Set spend.season=auto.")

    coded = (coding if settings["covariates"] else Coding()).encode(customers.covariate_table(), len(customers))
    repeaters = np.flatnonzero(total > 0)
    chosen = np.zeros(len(customers), dtype=bool)
    chosen[repeaters[:: -(-len(repeaters) // MOST_CUSTOMERS)]] = True
    prices = None
    if True in dated or (any(dated) and months > 12):
        monthly = regress(customers[chosen], coded[chosen], _first_mean(customers, settings), by_month=True).monthly
        prices = monthly.choose(*dated)
    customers = prices.deflate(customers) if prices else customers
    return _fit(customers, coded, chosen, _first_mean(customers, settings), prices, coding)


def refit_spend(spend: Spend | None, customers: Customers, coding: Coding) -> Spend | None:
    """A model like `spend`, fitted to what these customers had bought by their cutoff."""
    if spend is None:
        return None
    prices = spend.prices
    additions = (spend.first_order, spend.effects, prices and prices.drift, prices and prices.season)
    settings = {name: bool(present) and "auto" for name, present in zip(ADDITIONS, additions, strict=True)}
    return learn_spend(customers, coding, settings)[0]


def _first_mean(customers: Customers, settings: Mapping[str, Any]) -> float | None:
    assert customers.amounts is not None
    first = customers.amounts[customers.start]
    return float(first[first > 0].mean()) if settings["first_order"] and (first > 0).any() else None


def _fit(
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
        sentences.insert(0, f"A first order of twice the average points to later orders {rise:.0%} larger.")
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
