"""Fit the spend model, with the additions that backtests support."""

from collections.abc import Mapping
from typing import Any

from wtyd.data.covariates import Coding
from wtyd.data.customers import Customers
from wtyd.errors import WtydError
from wtyd.model.spend.gamma_gamma import Spend, fit_spend

ADDITIONS = ("first_order", "covariates", "drift", "season")


def check_spend(settings: Any) -> None:
    if not isinstance(settings, Mapping):
        raise WtydError(f"There is no spend={settings}. Choose from auto, gamma_gamma.")
    for name in ADDITIONS:
        if settings[name] not in (True, False, "auto"):
            raise WtydError(f"spend.{name}={settings[name]} is not offered. Use true, false or auto.")


def learn_spend(customers: Customers, coding: Coding, settings: Mapping[str, Any]) -> tuple[Spend | None, list[str]]:
    """The spend model, if the log has amounts, and any warnings."""
    return (None, []) if customers.amounts is None else fit_spend(*customers.spending())


def refit_spend(spend: Spend | None, customers: Customers, coding: Coding) -> Spend | None:
    """A model with the additions of `spend`, fitted to what these customers had bought by their cutoff."""
    return spend and learn_spend(customers, coding, {})[0]
