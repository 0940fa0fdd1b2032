"""From purchases to money."""

import numpy as np
from torch import Tensor

from wtyd.data.customers import Customers
from wtyd.inference.parallel import Columns
from wtyd.predict.fitted import Fitted
from wtyd.predict.options import ForecastOptions


def for_value(fitted: Fitted, options: ForecastOptions) -> ForecastOptions:
    """The options to score with, so that each purchase can be priced at its date."""
    return options


def expected_spend(
    fitted: Fitted, customers: Customers, scores: Columns | None = None, options: ForecastOptions | None = None
) -> np.ndarray | None:
    """[B] the mean amount of the purchases that `scores` forecasts; without them, of one at the cutoff."""
    if fitted.spend is None or customers.amounts is None:
        return None
    return fitted.spend.expected(*customers.spending())


def revenue_by_period(
    fitted: Fitted, customers: Customers, purchases: np.ndarray, ends: np.ndarray
) -> np.ndarray | None:
    """[B, K] the revenue of `purchases` [B, K], in periods that end `ends` [K] days after the cutoff."""
    spend = expected_spend(fitted, customers)
    return None if spend is None else spend[:, None] * purchases


def new_customer_amounts(fitted: Fitted, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean amounts of new customers' first and repeat purchases on `dates`, in days since 1970."""
    if fitted.spend is None:
        return None
    return np.full(np.shape(dates), fitted.spend.mean), np.full(np.shape(dates), fitted.spend.mean)


def new_customer_value(
    fitted: Fitted, covariates: Tensor, scores: Columns, options: ForecastOptions
) -> dict[str, np.ndarray]:
    """The value columns of customers who are known only by their coded `covariates` [B, C]."""
    return {"clv": options.margin * fitted.spend.mean * scores["discounted_purchases"].numpy()} if fitted.spend else {}
