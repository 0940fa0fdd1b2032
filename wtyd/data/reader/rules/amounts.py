"""Which column is the money."""

import re

import numpy as np

from wtyd.data.reader.columns import EVENTS, KEY, consists_of, listing, mentions, named, words
from wtyd.data.reader.log import Log
from wtyd.data.reader.numbers import CODES, CURRENCY
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.reader.sample import Column, distinct, variety

_PLAINLY = r"\w*(amount|betrag|umsatz)|amt|revenue|sales|gross|spend|spent|gmv|turnover|montant|import[eo]|bedrag"
TOTAL = rf"{_PLAINLY}|\w*(total|summe)|gesamt\w*|net|paid|charged|valor|totaal|totale|monetary"
PRICE = r"\w*(price|preis)|prix|precio|preco|prezzo|prijs|fare"
UNIT = r"unit\w*|each|per|einzel\w*|stuck\w*|unitaire|unitario"
LIST = r"list|listed|compare|msrp|rrp"
MONEY = f"{TOTAL}|{PRICE}|value|sum|donation|gift|contribution|payment|charge|cost|usd|eur|gbp|dollars?|euros?"
# Words that say which of a sale's sums is meant, and bring in no other subject.
QUALIFIER = "|".join([*EVENTS.split(), *CODES.lower().split(), "line|item|grand|final|received|in|cents|local|ttc|ht"])
CHARGED = r"net|paid|final|sale|sales|selling|sold|actual|discounted|charged|after"
OTHER_MONEY = (
    r"tax\w*|vat|mwst|fees?|discounts?|shipping|freight|delivery|tips?|refund\w*|returns?|cogs|profit|margin|balance|"
    r"coupon|credit|commission|duties|deposit|rebate|claim"
)
_NOT_THE_AMOUNT = (
    r"outstanding|due|remaining|lifetime|ltv|clv|cumulative|ytd|average|avg|first|last|previous|points|weight|qty|"
    r"quantity|count|items|units|orders|type|method|status|date|time|year|month|days?|rate|percent\w*|pct|card|score|"
    rf"limit|installments|sequential|{OTHER_MONEY}|{KEY}"
)


def money_columns(among: list[Column]) -> list[Column]:
    """Totals come before prices, and those before list prices and costs."""

    def rank(column: Column) -> int:
        if column.mentions(f"cost|{LIST}"):
            return 4 if column.mentions("cost") else 3
        if column.mentions(PRICE):
            return 1 if column.mentions(f"{TOTAL}|{CHARGED}") else 2
        return 2 if not column.mentions(TOTAL) else 1 if column.mentions("sub|subtotal") else 0

    return sorted(filter(_is_money, among), key=rank)


def _is_money(column: Column) -> bool:
    name = re.split(r"(?i)in[ck]l|excl|(?<![a-z])(with|after|before)(?![a-z])", column.name)[0]
    if mentions(name, _NOT_THE_AMOUNT) or column.mostly(".*%", 0.01):
        return False
    if column.mostly(rf".{{0,2}}({CURRENCY}).*|.*({CURRENCY})\W?"):
        return column.has_numbers and not column.mostly(r"[A-Za-z]+\d+")  # which is a code, such as RM12
    if not mentions(name, MONEY) or column.mostly(r"[0-3](\.0)?", 1) or not column.has_numbers:
        return False
    # Cents show money. Whole numbers may be people, as in `sales_rep`, or a count, as in `total_visits`.
    first, last = words(name)[0], words(name)[-1]
    is_headed_by_money = mentions(first, f"(?!sales|gross|net)({TOTAL}|{PRICE})") and not last.endswith("s")
    return mentions(last, f"{MONEY}|{QUALIFIER}") or is_headed_by_money or not _is_whole(column)


def _is_whole(column: Column) -> bool:
    return not (column.numbers % 1 > 0).any()


def spare_columns(log: Log) -> list[Column]:
    """Without those that the user has called covariates."""
    covariates = [position for name in log.settings.covariates for position in named(log.table.columns, name)]
    return [column for column in log.spare if column.position not in covariates]


def money_under_another_name(log: Log) -> Findings:
    needs_price = "quantity" in log.roles
    if log.money or ("money" in log.settled and not needs_price) or not (found := money_columns(spare_columns(log))):
        return
    best = found[0]
    if best.mentions(f"{PRICE}|{UNIT}|cost"):
        yield Proof(price=best)
    elif not needs_price:
        yield Proof(amount=best)
    if best.mentions("cost") or (not best.mentions(f"{_PLAINLY}|{PRICE}") and _is_whole(best)):
        yield Doubt(chosen=best)


def rival_money(log: Log) -> Findings:
    """Beside an amount with a usual name, other money is a part of it. Beside any other, it may be the amount."""
    if not log.money or "money" in log.settled or "amount" in log.rivals:
        return
    line = log.money.numbers * (log["quantity"].numbers if "quantity" in log.roles else 1)
    rivals = [c for c in money_columns(spare_columns(log)) if not c.mentions(LIST) and not is_cost(c, log.money)]
    rivals = [c for c in rivals if c not in log.explained and c not in log.rivals.get("price", [])]
    if rivals := [
        c for c in rivals if (np.fmin(abs(c.numbers - line), abs(c.numbers - log.money.numbers)) > 0.01).any()
    ]:
        yield Doubt(chosen=log.money, role="amount", others=listing(rivals))


def is_cost(column: Column, price: Column) -> bool:
    """The shop's own cost. A `total_cost` that is never below the price is more likely the customer's."""
    return column.mentions("cost") and bool((column.numbers < price.numbers).any())


def _amount_and_rival(log: Log) -> tuple[Column, Column] | None:
    """An amount that only its usual name has chosen, and the best other column of money."""
    rivals = money_columns(spare_columns(log)) if "amount" in log.rivals else []
    return (log["amount"], rivals[0]) if rivals else None


def count_called_amount(log: Log) -> Findings:
    """Small whole numbers, beside money that is not the same thing less a fee."""
    if not (pair := _amount_and_rival(log)) or log.usual("quantity"):
        return
    amount, rival = pair
    if (both := (amount.numbers > 0) & (rival.numbers > 0)).any():
        values, money = amount.numbers[both], rival.numbers[both]
        small = np.median(values) <= (25 if rival.mentions(PRICE) else 5) and values.min() <= 2
        if small and (values % 1 == 0).mean() > 0.95 and (abs(money / values - 1) < 0.35).mean() < 0.8:
            yield Proof(amount=None, price=rival, quantity=amount)


def customers_whole_spend(log: Log) -> Findings:
    """An amount that never changes within a customer, and is above a rival that does."""
    if not (pair := _amount_and_rival(log)):
        return
    (amount, rival), customers = pair, log["customer"].labels
    changing = (variety(customers, rival.numbers) > 1) & (variety(customers, log["date"].labels) > 1)
    if changing.sum() < 3 or (amount.numbers < rival.numbers).any():
        return
    never_changes = (variety(customers, amount.numbers)[changing] == 1).all()
    if never_changes and (is_plain(rival) or _adds_up_to(rival, amount, customers)):
        yield Proof(amount=rival, passed=amount)


def _adds_up_to(part: Column, whole: Column, groups: np.ndarray) -> bool:
    sums = np.bincount(groups + 1, np.nan_to_num(part.numbers))[groups + 1]
    return bool(np.isclose(sums, whole.numbers, rtol=0.01).mean() > 0.5)


def is_plain(column: Column) -> bool:
    """Whether the name speaks of nothing but a sale's money, as `total_paid` does and `annual_spend` does not."""
    return consists_of(column.name, f"{MONEY}|{QUALIFIER}|pmt|tran") and not column.mentions("cost")


def no_money(log: Log) -> Findings:
    if log.money or "money" in log.settled:
        return
    numeric = [c for c in spare_columns(log) if not c.mentions(f"{KEY}|zip|year|month|unnamed") and c.has_numbers]
    numeric = sorted((column for column in numeric if distinct(column.labels) > 1), key=_is_whole)
    yield Doubt(numeric=listing(numeric[:5])) if numeric else Proof()
