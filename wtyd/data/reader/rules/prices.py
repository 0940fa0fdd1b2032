"""From a price to what was paid: quantities, totals and discounts."""

import numpy as np

from wtyd.data.reader.columns import KEY, consists_of, listing, words
from wtyd.data.reader.discounts import PERCENT, full_discount
from wtyd.data.reader.log import Log
from wtyd.data.reader.rules.amounts import (
    CHARGED,
    LIST,
    MONEY,
    PRICE,
    QUALIFIER,
    TOTAL,
    UNIT,
    is_cost,
    is_plain,
    money_columns,
    spare_columns,
)
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.reader.sample import Column, regression

QUANTITY = r"quantity|qty|menge|anzahl|quantite|cantidad|quantidade|quantita|aantal"
_COUNT = r"count|cnt|n|no|num|number|of|units|items|pieces|pcs|sold|bought|ordered|purchased|item|unit|product"
_NOT_SOLD = r"total|stock|refund\w*|return\w*|available|fulfil\w*|hand|min\w*|max\w*"
PRODUCT = r"product\w*|sku|item|lineitem|article|artikel\w*|stock\w*|description|variant|upc|ean"
_DISCOUNT = r"discounts?|disc|rabatt|remise|descuento|desconto|sconto|korting"
_MOST = 0.9  # of the rows: an identity holds though a few are rounded or corrected by hand
_LARGEST_COUNT = 25  # as the median of a column that may count items
_DEEPEST_CUT = 0.5  # in the median: a far lower column is a cost or a fee


def _open_price(log: Log) -> Column | None:
    return None if "money" in log.settled else log.roles.get("price")


def _nearly_always(holds: np.ndarray) -> bool:
    return holds.size > 0 and bool(holds.mean() > _MOST)


def total_beside_price(log: Log) -> Findings:
    """A total replaces a price if its name is plain, or if it rises with the price and is hardly below it."""
    if not (price := _open_price(log)) or "quantity" in log.roles or "price" not in log.rivals:
        return
    for total in money_columns(spare_columns(log)):
        if total.mentions(TOTAL) and not total.mentions(f"{PRICE}|{UNIT}") and not is_cost(total, price):
            sold = (price.numbers > 0) & (total.numbers > 0)
            slope, error = regression(np.log(total.numbers[sold]), np.log(price.numbers[sold]))
            is_near = _nearly_always(total.numbers[sold] >= _DEEPEST_CUT * price.numbers[sold])
            if is_plain(total) or (is_near and slope - 3 * error > 0.5):
                yield Proof(price=None, amount=total, passed=price)
                return


def quantity_under_another_name(log: Log) -> Findings:
    """Small whole numbers count what is priced if their name says so: `count`, or `nights` by `price_per_night`."""
    if not (price := _open_price(log)) or "quantity" in log.roles:
        return
    spare = spare_columns(log)
    for column in spare:
        if column.mentions(QUANTITY) and not column.mentions(_NOT_SOLD) and column.has_numbers:
            yield Proof(quantity=column)
            return
    priced = "|".join(f"{word}(e?s)?" for word in words(price.name))
    counts = [column for column in spare if _may_count(column)]
    for count in counts:
        if not consists_of(count.name, f"{_COUNT}|{priced}") or consists_of(count.name, f"{KEY}|item|product|unit"):
            continue
        if count.mentions(priced) or price.mentions(UNIT) or _is_line_total(log, price, count) is False:
            yield Proof(quantity=count)
            return
    doubted = [c for c in counts if not c.mentions(KEY) or c.mentions("of|num")]
    if doubted := [column for column in doubted if not _is_line_total(log, price, column)]:
        yield Doubt(price=price, counts=listing(doubted))


def _may_count(column: Column) -> bool:
    if not column.mostly(r"-?\d{1,3}(\.0+)?", 0.95) or not column.has_numbers:
        return False
    values = abs(column.numbers[np.isfinite(column.numbers)])
    return bool(1 <= np.quantile(values, 0.1) <= 5 and np.median(values) <= _LARGEST_COUNT and values.max() > 1)


def price_of_the_line(log: Log) -> Findings:
    """A price is not multiplied if it is the whole line's already."""
    if (price := _open_price(log)) and (quantity := log.roles.get("quantity")):
        is_total = _is_line_total(log, price, quantity)
        if is_total or (is_total is None and _is_named_total(price)):
            yield Proof(amount=price, price=None, quantity=None, count=quantity)
        elif is_total is None and not price.mentions(f"{UNIT}|lineitem"):
            yield Doubt(price=price, count=quantity)


def given_price_of_the_line(log: Log) -> Findings:
    is_given = log.settings.price_column or log.settings.quantity_column
    if is_given and {"price", "quantity"} <= log.roles.keys() and _is_line_total(log, log["price"], log["quantity"]):
        yield Doubt(price=log["price"])


def _is_named_total(price: Column) -> bool:
    return price.mentions(f"{TOTAL}|line|ext|extended") and not price.mentions(f"{UNIT}|item")


def _is_line_total(log: Log, column: Column, count: Column) -> bool | None:
    """By another column, else by one product's price at several quantities, else by how prices divide or grow."""
    price, quantity = column.numbers, count.numbers
    if not (several := (price > 0) & (quantity > 1)).any():
        return False  # then it makes no difference
    others = [other for other in log.sample.columns if other not in (column, count)]
    for other in money_columns(others):
        if _nearly_always(np.isclose(price, other.numbers * quantity, rtol=0.01)[several]):
            return True
        if _nearly_always(np.isclose(other.numbers, price * quantity, rtol=0.01)[several]):
            return False
        if other.mentions(TOTAL) and not other.mentions(PRICE) and _nearly_always((price == other.numbers)[several]):
            return True
    sold = (price > 0) & (quantity > 0)
    logs = np.log(price[sold]), np.log(quantity[sold])
    for product in _products(others):
        slope, error = regression(*logs, product.labels[sold] + 1)
        if abs(slope - 0.5) > 3 * error:
            return slope > 0.5
    # A total divides by its quantity in whole cents. A unit's price does so by chance, one time in that quantity.
    cents = np.rint(np.where(sold, price, 0).clip(max=1e15) * 100).astype(np.int64)
    step = np.gcd.reduce(cents) or 1
    units, counts = np.unique([cents[several] // step, np.ceil(quantity[several]).astype(np.int64)], axis=1)
    divides, chance = units % counts == 0, 1 / counts
    excess, room = (divides - chance).sum(), (1 - chance).sum()
    if excess > 0.75 * room and np.log(counts[divides]).sum() > 7:  # odds of a thousand to one
        return True
    slope, error = regression(*logs)
    if slope - 3 * error > 0.3:  # people do not buy dearer things in larger numbers
        return True
    if _is_named_total(column):
        return None
    return False if (room > 15 and excess < 0.3 * room) or (sold.sum() > 30 and slope + 3 * error < 0.2) else None


def _products(among: list[Column]) -> list[Column]:
    return [c for c in among if c.mentions(PRODUCT) and not c.mentions(rf"{MONEY}|categ\w*|type|group")]


def price_after_discounts(log: Log) -> Findings:
    """Another column is what was paid if its name says so and it is the price less a cut that varies."""
    if not (price := _open_price(log)):
        return
    quantity = log["quantity"].numbers if "quantity" in log.roles else 1
    for rival in money_columns(spare_columns(log)):
        is_own = consists_of(rival.name, f"{MONEY}|{QUALIFIER}|{UNIT}|{CHARGED}|{_DISCOUNT}")
        sold = (price.numbers > 0) & (quantity > 0) & (rival.numbers >= 0)
        if not is_own or rival.mentions("cost") or not sold.any():
            continue
        of_unit, of_line = (rival.numbers[sold] / full[sold] for full in (price.numbers, price.numbers * quantity))
        if rival.mentions(PRICE) and rival.mentions(CHARGED) and _is_discounted(of_unit):
            yield Proof(price=rival, chosen=rival, passed=price)
            return
        if rival.mentions(TOTAL) and not np.allclose(of_unit, 1) and _is_discounted(of_line):
            yield Proof(amount=rival, price=None, quantity=None, chosen=rival, passed=price)
            return


def _is_discounted(ratio: np.ndarray) -> bool:
    """A ratio that never varies is more likely a tax."""
    return bool((ratio <= 1.005).all() and np.median(ratio) >= _DEEPEST_CUT and np.ptp(ratio) > 0.02)


def discount(log: Log) -> Findings:
    """A share is taken off a unit's price. Money might be off a unit, a line or an order, so it is only named."""
    if log.settings.discount_column or "discount" in log.roles or not (money := log.money):
        return
    if money.mentions(CHARGED) or not (log.roles.get("price") or money.mentions("gross|subtotal")):
        return
    for column in spare_columns(log):
        if not column.mentions(_DISCOUNT) or column.mentions(KEY) or not column.has_numbers:
            continue
        if not (rows := np.count_nonzero(np.nan_to_num(column.numbers))) and log.sample.is_whole:
            continue
        full = full_discount(column)
        shares = np.nan_to_num(column.numbers) / (full or 1)
        is_share = full and rows and shares.min() >= 0 and shares.max() <= 1
        is_own = consists_of(column.name, f"{_DISCOUNT}|{PERCENT}|{QUALIFIER}|{UNIT}|price|rate|share|applied")
        is_unit_price = _open_price(log) and ("quantity" in log.roles or money.mentions(f"{UNIT}|{LIST}"))
        if is_share and is_own and is_unit_price and not _falls_with(log, money, shares):
            yield Proof(discount=column, money=money)
            return
        yield Doubt(discount=column, money=money, rows=rows)


def counted_in_the_amount(log: Log) -> Findings:
    if "amount" in log.rivals:
        parts = [c for c in spare_columns(log) if c.mentions(f"{QUANTITY}|{_DISCOUNT}") and c.has_numbers]
        if parts:
            yield Proof(amount=log["amount"], parts=listing(parts))


def _falls_with(log: Log, price: Column, shares: np.ndarray) -> bool:
    """Whether a product's price is lower where its discount is higher, so that it has been taken off already."""
    sold = (price.numbers > 0) & (shares < 1)
    logs = np.log(price.numbers[sold]), np.log1p(-shares[sold])
    slopes = (regression(*logs, product.labels[sold] + 1) for product in _products(log.spare))
    return any(slope - 3 * error > 0.5 for slope, error in slopes)
