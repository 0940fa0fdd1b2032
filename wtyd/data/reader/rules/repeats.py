"""What an export may repeat: an order's total on each of its lines, and rows in several files."""

from typing import Any

import numpy as np

from wtyd.data.reader.columns import usual
from wtyd.data.reader.log import Log
from wtyd.data.reader.rules.amounts import PRICE, money_columns
from wtyd.data.reader.rules.prices import PRODUCT, QUANTITY
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.reader.sample import Column, combined, distinct, regression, variety
from wtyd.data.reader.table import PART

_LINE = r"line\w*|item|product|ticket|position\w*|ext|extended|row"
_ORDER = r"grand\w*|order\w*|invoice\w*|basket"


def repeated_total(log: Log) -> Findings:
    """With no order numbers, an order is the rows of one customer and instant."""
    amount, per = log.money, log.order or log["date"]
    if not amount or log.settings.amount_per or "quantity" in log.roles:
        return
    if "price" in log.roles and usual([amount.name], "price"):
        return
    if log.settings.remembered.get("order_totals") == [amount.name, per.name]:
        yield Proof(amount=amount, per=per)
        return
    orders = combined(log["customer"].labels, per.labels)
    if log.table.parts:
        orders = combined(orders, log.sample[PART].labels)
    if distinct(orders) == (orders >= 0).sum():
        return
    orders = combined(orders, np.where(amount.numbers > 0, log["date"].day_labels, -1))
    lines = np.bincount(orders[orders >= 0], minlength=1)
    # One instant may hold several orders, where it is a whole day.
    if lines.max() < 2 or (variety(orders, amount.numbers)[lines > 1] > 1).mean() > (0.05 if log.order else 0.3):
        return
    others = [column for column in log.spare if column is not log.order]
    totals = np.bincount(orders[orders >= 0], amount.numbers[orders >= 0]) / lines.clip(1)
    if (is_total := _by_other_columns(others, orders, totals, amount.mentions(_LINE))) is None:
        totals, lines = totals[lines > 0], lines[lines > 0]
        # Equal amounts prove little where few amounts are in use, as with subscriptions.
        shares = np.unique(totals, return_counts=True)[1] / len(totals)
        totals, lines = np.unique([totals, lines], axis=1)  # a commuter's two fares a day are one piece of evidence
        varied = (lines - 1).sum() * np.log(shares @ shares) < -7  # odds of a thousand to one
        slope, error = regression(np.log(totals), np.log(lines))
        named = amount.mentions(r"\w*total|gesamt\w*")
        has_lines = bool(log.order) or any(
            column.mentions(f"{_LINE}|{QUANTITY}|{PRODUCT}|category|title") for column in others
        )
        is_total = (named and has_lines and (varied or amount.mentions(_ORDER))) or slope - 3 * error > 0.2
        if not is_total and (varied or (named and log.order)):
            yield Doubt(amount=amount, per=per)
    if is_total:
        yield Proof(amount=amount, per=per)


def count_totals_once(log: Log, amount: Column, per: Column, **_: Any) -> None:
    log.has_order_totals = True
    log.reading.choices["order_totals"] = [amount.name, per.name]


def several_files(log: Log) -> Findings:
    """Their twins are found once each customer's rows are together, in `store/repeats.py`."""
    if log.table.parts:
        yield Proof()


def compare_files(log: Log) -> None:
    log.has_overlaps = True


def _by_other_columns(others: list[Column], orders: np.ndarray, totals: np.ndarray, named_line: bool) -> bool | None:
    """False if a line's price is the amount; True if the lines' prices add up to it, or differ."""
    known = orders >= 0
    orders = orders[known]
    several, found = np.bincount(orders) > 1, False if named_line else None
    numeric = [column for column in others if column.has_numbers]
    quantities = [column.numbers for column in numeric if column.mentions(QUANTITY)]
    for column in numeric:
        is_line_price = column.mentions(f"{PRICE}|{_LINE}")
        for quantity in (1, *quantities[:1]):
            values = np.nan_to_num(column.numbers * quantity)[known]
            if is_line_price and np.allclose(values, totals[orders], rtol=0.01):
                return False
            add_up = np.isclose(np.bincount(orders, values), totals, rtol=0.01)[several].mean() > 0.9
            differ = (variety(orders, values)[several] > 1).mean() > 0.5
            if add_up or (differ and not named_line and money_columns([column]) and not column.mentions("cost")):
                found = True
    return found
