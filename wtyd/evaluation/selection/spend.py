"""Learn the spend model, with the additions that are asked for or that the log supports."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers
from wtyd.errors import WtydError
from wtyd.evaluation.selection.prices import choose_prices
from wtyd.model.spend.freaks import describe_freaks, find_freaks, large_order, without_freaks
from wtyd.model.spend.gamma_gamma import FEWEST_CUSTOMERS, TOO_FEW, Spend, fit_spend
from wtyd.model.spend.learning import fit_with_additions
from wtyd.model.spend.prices import month_of
from wtyd.model.spend.regression import regress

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
    large = large_order(customers)
    spend, warnings = _learn(without_freaks(customers, large), coding, settings)
    if spend is None:
        return None, warnings
    return replace(spend, observed_large_order=large), describe_freaks(find_freaks(customers, large)) + warnings


def _learn(customers: Customers, coding: Coding, settings: Mapping[str, Any]) -> tuple[Spend | None, list[str]]:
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
        prices = choose_prices(monthly, *dated)
    customers = prices.deflate(customers) if prices else customers
    return fit_with_additions(customers, coded, chosen, _first_mean(customers, settings), prices, coding)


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
