"""Which columns give the amount, and whether a price is a unit's or a line's."""

import re

import numpy as np

from wtyd.data.reader import columns
from wtyd.data.reader.columns import mentions
from wtyd.data.reader.numbers import CURRENCY
from wtyd.data.reader.sample import Sample, distinct, regression, variety
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings

_PLAINLY = r"\w*(amount|betrag|umsatz)|amt|revenue|sales|gross|spend|spent|gmv|turnover|montant|import[eo]|bedrag"
_TOTAL = rf"{_PLAINLY}|\w*(total|summe)|gesamt\w*|net|paid|charged|valor|totaal|totale|monetary"
PRICE = r"\w*(price|preis)|prix|precio|preco|prezzo|prijs|fare"
_MONEY = f"{_TOTAL}|{PRICE}|value|sum|donation|gift|contribution|payment|charge|cost|usd|eur|gbp|dollars?|euros?"
_NOT_THE_AMOUNT = (
    r"tax\w*|vat|mwst|fees?|discounts?|shipping|freight|delivery|tips?|refund\w*|returns?|cogs|profit|margin|balance|"
    r"outstanding|due|remaining|lifetime|ltv|clv|cumulative|ytd|average|avg|first|last|previous|list|compare|msrp|"
    r"points|weight|qty|quantity|count|items|units|orders|\w*(?<!pa)id|no|nr|num|number|code|type|method|"
    r"status|date|time|year|month|days?|rate|percent\w*|pct|card|score|coupon|credit|commission|duties|limit|"
    r"installments|sequential"
)
QUANTITY = r"quantity|qty|menge|anzahl|quantite|cantidad|quantidade|quantita|aantal"
_PRODUCT = r"product\w*|sku|item|lineitem|article|artikel\w*|stock\w*|description|variant|upc|ean"
_UNIT = r"unit\w*|each|per|einzel\w*|stuck\w*|unitaire|unitario"


def amount_columns(sample: Sample, taken: dict[str, int], settings: LogSettings, reading: Reading) -> dict[str, int]:
    """The position of the amount, or of the price and maybe the quantity; nothing for a log without money."""
    if (settings.amount_column or "").lower() == "none":
        return {}
    names, source = sample.names, sample.table.name
    found = {
        role: [
            column
            for column in columns.candidates(names, settings, role, source)
            if column not in taken.values() or getattr(settings, f"{role}_column")
        ]
        for role in ("amount", "price", "quantity")
    }
    multiplied = bool(settings.quantity_column or settings.price_column)
    roles = ["amount"] if found["amount"] and not multiplied else ["price"] if found["price"] or multiplied else []
    roles += ["quantity"] * bool(roles == ["price"] and found["quantity"])
    chosen = named = {role: columns.first(names, found[role], role, source) for role in roles}
    spare = [column for column in sample.columns if column not in taken.values()]
    spare = [c for c in spare if not any(c in columns.named(names, name) for name in settings.covariates)]
    checked = settings.applies("amount_choice")
    if checked and not (settings.amount_column or multiplied or "quantity" in named):
        chosen = _by_values(sample, named, spare, found["quantity"], taken, reading)
    elif checked and "quantity" in named:
        chosen = _times_quantity(sample, chosen["price"], chosen["quantity"], reading, given=multiplied)
    for role in named if chosen == named else ():
        columns.tell_choice(names, found[role], role, reading)
    if not chosen:
        _tell_of_no_amounts(sample, spare, reading)
    return chosen


def money_columns(sample: Sample, among: list[int]) -> list[int]:
    """Those with money's name or a currency sign, totals before prices."""
    names = sample.names

    def rank(column: int) -> int:
        total, price = mentions(names[column], _TOTAL), mentions(names[column], PRICE)
        partial = price or mentions(names[column], "sub|subtotal")
        return 0 if total and not partial else 1 if total else 3 if mentions(names[column], "cost") else 2

    found = [
        column
        for column in among
        if not mentions(re.split(r"(?i)in[ck]l|excl|\b(with|after|before)\b", names[column])[0], _NOT_THE_AMOUNT)
        and (mentions(names[column], _MONEY) or sample.mostly(column, rf".{{0,2}}({CURRENCY}).*|.*({CURRENCY})\W?"))
        and sample.numbers(column) is not None
        and not sample.mostly(column, r"[0-3](\.0)?", 1)  # a flag or a code
    ]
    return sorted(found, key=rank)


def _by_values(
    sample: Sample, named: dict[str, int], spare: list[int], counts: list[int], taken: dict[str, int], reading: Reading
) -> dict[str, int]:
    names, amount = sample.names, named.get("amount")
    money = money_columns(sample, [column for column in spare if column not in named.values()])
    counts = counts or [
        column
        for column in spare
        if mentions(names[column], QUANTITY)
        and not mentions(names[column], r"total|stock|refund\w*|return\w*|available|fulfil\w*")
        and sample.numbers(column) is not None
    ]
    if amount is not None:
        if money and not counts and _is_count(sample, amount, money[0]):
            reading.caution(
                f"Took {names[amount]!r} for a count of items, and {names[money[0]]!r} for the money. "
                "To change that, set data.amount_column."
            )
            return _times_quantity(sample, money[0], amount, reading)
        if money and _is_the_customers(sample, amount, money[0], taken):
            reading.caution(
                f"Took {names[money[0]]!r} for the amount, since {names[amount]!r} is the same on all orders of a "
                "customer. To change that, set data.amount_column."
            )
            return {"amount": money[0]}
        return named
    totals = [column for column in money if mentions(names[column], _TOTAL)]
    if not (named or money):
        return named
    best = named["price"] if named and not totals else money[0]
    if not named and money[1:]:
        others = columns.listing([names[column] for column in money[1:]])
        reading.caution(f"Took {names[best]!r} for the amount, not {others}. To change that, set data.amount_column.")
    elif not named and not mentions(names[best], f"{_PLAINLY}|{PRICE}") and sample.mostly(best, r"\d+(\.0)?", 1):
        reading.caution(f"Took {names[best]!r} for the amount. If it is no money, set data.amount_column=none.")
    if counts and mentions(names[best], f"{PRICE}|{_UNIT}|cost"):
        return _times_quantity(sample, best, counts[0], reading)
    return named if named and not totals else {"amount": best}


def _is_count(sample: Sample, column: int, rival: int) -> bool:
    """Small whole numbers, beside money that is not the same thing less a fee."""
    values, money = sample.numbers(column), sample.numbers(rival)
    if values is None or money is None or not (both := (values > 0) & (money > 0)).any():
        return False
    values, money = values[both], money[both]
    small = np.median(values) <= (25 if mentions(sample.names[rival], PRICE) else 5) and values.min() <= 2
    return bool(small and (values % 1 == 0).mean() > 0.95 and (abs(money / values - 1) < 0.35).mean() < 0.8)


def _is_the_customers(sample: Sample, column: int, rival: int, taken: dict[str, int]) -> bool:
    """Whether a column is a customer's whole spend: never changing, and above a rival that does change."""
    values, money = sample.numbers(column), sample.numbers(rival)
    if values is None or money is None or (values < money).any():
        return False
    customers = sample.labels(taken["customer"])
    changing = (variety(customers, money) > 1) & (variety(customers, sample.labels(taken["date"])) > 1)
    return bool(changing.sum() >= 3 and (variety(customers, values)[changing] == 1).all())


def _times_quantity(sample: Sample, price: int, count: int, reading: Reading, given: bool = False) -> dict[str, int]:
    """Multiply, unless the price is that of the whole line. What the user has `given` is only doubted."""
    name, quantity = sample.names[price], sample.names[count]
    named_total = mentions(name, f"{_TOTAL}|line|ext|extended") and not mentions(name, f"{_UNIT}|item")
    found = _is_line_total(sample, price, count, named_total)
    settled, whole = found is not None or mentions(name, f"{_UNIT}|lineitem"), named_total if found is None else found
    if given and whole and settled:
        reading.caution(f"{name!r} seems to be a line's total already. If so, give it as data.amount_column instead.")
    elif whole and not given:
        reading.caution(
            f"Took {name!r} for a line's total, and did not multiply it by {quantity!r}. If it is a unit's price, "
            "set data.price_column and data.quantity_column."
        )
        return {"amount": price}
    elif not settled and not given:
        reading.caution(f"Multiplied {name!r} by {quantity!r}. If it is a line's total, set data.amount_column.")
    return {"price": price, "quantity": count}


def _is_line_total(sample: Sample, column: int, count: int, named_total: bool) -> bool | None:
    """By another column, else by one product's price at several quantities, else by how prices divide or grow."""
    price, quantity = sample.numbers(column), sample.numbers(count)
    if price is None or quantity is None or not (several := (price > 0) & (quantity > 1)).any():
        return False  # then it makes no difference
    for other in money_columns(sample, [c for c in sample.columns if c not in (column, count)]):
        if (beside := sample.numbers(other)) is None:
            continue
        for total, unit, whole in ((price, beside, True), (beside, price, False)):
            if np.isclose(total, unit * quantity, rtol=0.01)[several].mean() > 0.9:
                return whole
        if mentions(sample.names[other], _TOTAL) and np.isclose(price, beside)[several].mean() > 0.9:
            return True
    sold = (price > 0) & (quantity > 0)
    logs = np.log(price[sold]), np.log(quantity[sold])
    for product in sample.columns:
        if product not in (column, count) and mentions(sample.names[product], _PRODUCT):
            slope, error = regression(*logs, sample.labels(product)[sold] + 1)
            if abs(slope - 0.5) > 3 * error and not mentions(sample.names[product], f"{_MONEY}|categ\\w*|type|group"):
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
    return False if room > 15 and not named_total and (excess < 0.3 * room or slope + 3 * error < 0.2) else None


def _tell_of_no_amounts(sample: Sample, spare: list[int], reading: Reading) -> None:
    numeric = [
        c for c in spare if not mentions(sample.names[c], r"\w*(?<!pa)id|no|nr|number|code|zip|year|month|unnamed")
    ]
    numeric = [c for c in numeric if sample.numbers(c) is not None and distinct(sample.labels(c)) > 1]
    numeric.sort(key=lambda column: not sample.mostly(column, r".*[.,]\d\d?", 0.2))
    if numeric:
        likely = columns.listing([sample.names[column] for column in numeric[:5]])
        reading.caution(
            f"Found no amounts, so no revenue is forecast. Set data.amount_column to one of {likely}, or to none."
        )
    else:
        reading.note("The log has no amounts, so no revenue is forecast.")
