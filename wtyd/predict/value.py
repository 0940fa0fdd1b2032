"""From purchases to money. See docs/value.md."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from wtyd.data.customers import Customers
from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.engines.options import ForecastOptions
from wtyd.inference.parallel import Columns
from wtyd.model.spend import Spend
from wtyd.predict.customers.scoring import score
from wtyd.predict.fitted import Fitted

Arrays = dict[str, np.ndarray]
EXACT_DAYS = 1826.0  # of an unlimited horizon; after five years it hardly matters where in a gap a customer stood


def for_value(fitted: Fitted, options: ForecastOptions) -> ForecastOptions:
    """The options to score with, so that each purchase can be priced at its date: in slices of about a month."""
    if options.period_ends or not (fitted.spend and fitted.spend.prices):
        return options
    slices = min(max(round(12 * options.horizon / YEAR), 6), 60)
    return replace(options, period_ends=tuple(np.linspace(0, options.horizon, slices + 1)[1:].tolist()))


def expected_spend(
    fitted: Fitted, customers: Customers, scores: Columns | None = None, options: ForecastOptions | None = None
) -> np.ndarray | None:
    """[B] the mean amount of the purchases that `scores` forecasts; without them, of one at the cutoff."""
    if fitted.spend is None or customers.amounts is None:
        return None
    price = _prices(
        fitted.spend, _priced_from(fitted, customers.window.cutoff), scores or {}, options or ForecastOptions(1e-6)
    )[0]
    return fitted.spend.posterior(customers, fitted.coding)[0] * price


def spend_shape(fitted: Fitted, customers: Customers) -> np.ndarray:
    """[B] of each customer's posterior for their mean amount. The larger it is, the better that is known."""
    assert fitted.spend is not None
    return fitted.spend.shape(customers.spending()[0])


def revenue_variance(
    fitted: Fitted, mean: np.ndarray, variance: np.ndarray, amount: np.ndarray, shape: np.ndarray | float
) -> np.ndarray:
    """Of the revenue from a count with this `mean` and `variance`, given the mean `amount` and its `spend_shape`."""
    assert fitted.spend is not None
    doubt = 1 / np.maximum(shape - 2, 0.5)  # from a shape of two down it is infinite
    return amount**2 * ((1 + doubt) * (variance + mean / fitted.spend.p) + doubt * mean**2)


def new_customer_amounts(fitted: Fitted, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean amounts of new customers' first and repeat purchases on `dates`, in days since 1970."""
    if (spend := fitted.spend) is None:
        return None
    index = spend.prices.at(np.asarray(dates)) if spend.prices else np.ones(np.shape(dates))
    means = spend.observed or {"first": spend.mean, "repeat": spend.mean}
    return means["first"] * index, means["repeat"] * index


def customer_value(
    fitted: Fitted, customers: Customers, histories: Histories, scores: Columns, options: ForecastOptions
) -> Arrays:
    """`expected_spend` and the `clv` columns; none without amounts."""
    if fitted.spend is None or customers.amounts is None:
        return {}
    level, shape = fitted.spend.posterior(customers, fitted.coding)
    return _value(fitted, level, shape, customers.window.cutoff, histories, scores, options)


def new_customer_value(fitted: Fitted, covariates: Tensor, scores: Columns, options: ForecastOptions) -> Arrays:
    """The same for customers who are known only by their coded `covariates` [B, C], and join at the model's cutoff."""
    if (spend := fitted.spend) is None:
        return {}
    level, now = spend.newcomer(covariates.numpy()), fitted.record.cutoff or 0.0
    shape, histories = np.full(len(level), spend.newcomer_shape), Histories.newborn(covariates)
    return _value(fitted, level, shape, now, histories, scores, replace(options, variational=False))


def value_columns(
    spend: Spend, level: np.ndarray, shape: np.ndarray, now: float, scores: Columns, options: ForecastOptions
) -> Arrays:
    """For customers with the expected amounts `level` [B] and the posterior `shape` [B], as of the day `now`."""
    price, discounted_price = _prices(spend, now, scores, options)
    clv = options.margin * level * discounted_price * scores["discounted_purchases"].numpy()
    low, high = _interval(scores, spend.p, shape, options.interval)
    return {"expected_spend": level * price, "clv": clv, "clv_low": low * clv, "clv_high": high * clv}


def _value(
    fitted: Fitted,
    level: np.ndarray,
    shape: np.ndarray,
    now: float,
    histories: Histories,
    scores: Columns,
    options: ForecastOptions,
) -> Arrays:
    spend, now = fitted.spend, _priced_from(fitted, now)
    assert spend is not None
    columns = value_columns(spend, level, shape, now, scores, options)
    if options.unlimited:
        exact = for_value(fitted, replace(options, horizon=EXACT_DAYS, period_ends=(), renewal_theory=False))
        first = score(fitted, histories, exact)
        later = fitted.engine.purchases_after(
            histories, first | {"p_alive": first["p_not_left"]}, EXACT_DAYS, options.discount
        )
        later_price = spend.prices.between(now + EXACT_DAYS + np.array([0, YEAR])) if spend.prices else 1
        purchases = first["discounted_purchases"].numpy() * _prices(spend, now, first, exact)[1] + later * later_price
        columns["clv_unlimited"] = np.maximum(options.margin * level * purchases, columns["clv"])
    return columns


def _priced_from(fitted: Fitted, now: float) -> float:
    """In a log dated by month, the purchases to come are those of the months after the one that holds `now`."""
    if not (fitted.periods and fitted.periods.months):
        return now
    return fitted.periods.start(fitted.periods.index(torch.tensor([now], dtype=torch.float64)) + 1).item() - 1


def _prices(spend: Spend, now: float, scores: Columns, options: ForecastOptions) -> np.ndarray:
    """[2, B or 1] the mean price index of each customer's purchases, plain and weighted by the discount."""
    if not spend.prices:
        return np.ones((2, 1))
    if options.period_ends and "by_period" in scores:
        edges, purchases = np.append(0, options.period_ends), scores["by_period"].numpy()
    else:
        edges, purchases = np.array([0, options.horizon]), np.ones((1, 1))
    index = spend.prices.between(now + edges)
    discount = np.exp(-math.log1p(options.discount) / YEAR * (edges[1:] + edges[:-1] - edges[1]) / 2)
    weights = np.stack([index, index * discount, np.ones_like(index), discount], 1)
    sums = purchases @ weights + 1e-200 * weights.sum(0)  # someone who will buy nothing gets the plain mean
    return (sums[:, :2] / sums[:, 2:]).T


def _interval(scores: Columns, p: float, shape: np.ndarray, level: float) -> np.ndarray:
    """[2, B] the quantiles of value over its mean.

    Value is zero without a purchase. Otherwise it is Gamma(p N) over Gamma(shape); with the first replaced by
    a Gamma of the same moments, that is an F variable, whose quantiles have Paulson's closed form.
    """
    active, tail = scores["p_active"].numpy(), (1 - level) / 2
    bounds = np.zeros((2, len(active)))
    for bound, name, above in zip(bounds, ("purchases_low", "purchases_high"), (1 - tail, tail), strict=True):
        rows = np.flatnonzero(active > above)
        chance, q = active[rows], shape[rows]
        mean, variance, count = (scores[each].numpy()[rows] for each in ("expected_purchases", "variance", name))
        z, given = -ndtri(above / chance), mean / chance
        counts = (variance / (mean * given) + chance - 1).clip(min=0)  # N's squared variation, given a purchase
        amounts = 1 / (p * given)
        a, b = (counts + amounts) / 9, 1 / (9 * q)
        lead = ((1 - b) ** 2 - z**2 * b).clip(min=1e-3)
        reach = np.sqrt((a * lead + b * (1 - a) ** 2).clip(min=0))
        root = (((1 - a) * (1 - b) + z * reach) / lead).clip(min=0)
        # A regular who may leave has a count that leans the other way from a Gamma. Move to the count's own
        # quantile, by as much as the count matters beside the amounts.
        assumed = (1 - counts / 9 + z * np.sqrt(counts) / 3).clip(min=0.01) ** 3
        own = assumed.clip((count - 0.5) / given, (count.clip(min=1) + 0.5) / given)
        weight = np.maximum(counts, np.log(own) ** 2 / np.maximum(z**2, 1)) * (np.maximum(count, assumed * given) > 2)
        moved = (own / assumed) ** (weight / (weight + amounts + 1 / q))
        bound[rows] = root * root * root * moved * (q - 1) / (q * chance)
    return np.stack([bounds.min(0), bounds[1]])
