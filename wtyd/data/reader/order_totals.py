"""Whether an export repeats an order's total on each of its lines."""

import numpy as np

from wtyd.data.reader.amounts import PRICE, QUANTITY, money_columns
from wtyd.data.reader.columns import mentions
from wtyd.data.reader.sample import Sample, combined, distinct, regression, variety
from wtyd.data.reader.table import PART
from wtyd.data.reading import Reading

_LINE = r"line\w*|item|product|ticket|position\w*|ext|extended|row"
_ORDER = r"grand\w*|order\w*|invoice\w*|basket"


def repeats_total(sample: Sample, chosen: dict[str, int], order: int | None, reading: Reading) -> bool:
    """With no `order` column, an order is the rows of one customer and instant."""
    per = chosen["date"] if order is None else order
    orders = sample.labels(chosen["customer"], per, *[PART] * bool(sample.table.parts))
    if distinct(orders) == (orders >= 0).sum() or (amounts := sample.numbers(chosen["amount"])) is None:
        return False
    orders = combined(orders, np.where(amounts > 0, sample.day_labels(chosen["date"]), -1))
    lines = np.bincount(orders[orders >= 0], minlength=1)
    # One instant may hold several orders, where it is a whole day.
    if lines.max() < 2 or (variety(orders, amounts)[lines > 1] > 1).mean() > (0.3 if order is None else 0.05):
        return False
    name, key = sample.names[chosen["amount"]], sample.names[per]
    others = [column for column in sample.columns if column not in (*chosen.values(), order)]
    totals = np.bincount(orders[orders >= 0], amounts[orders >= 0]) / lines.clip(1)
    if (found := _by_other_columns(sample, others, orders, totals, mentions(name, _LINE))) is None:
        totals, lines = totals[lines > 0], lines[lines > 0]
        # Equal amounts prove little where few amounts are in use, as with subscriptions.
        shares = np.unique(totals, return_counts=True)[1] / len(totals)
        varied = (lines - 1).sum() * np.log(shares @ shares) < -7  # odds of a thousand to one
        slope, error = regression(np.log(totals), np.log(lines))
        named, has_lines = mentions(name, r"\w*total|gesamt\w*"), bool(others) or order is not None
        if (named and has_lines and (varied or mentions(name, _ORDER))) or slope - 3 * error > 0.2:
            found = True
        elif varied or (named and order is not None):
            reading.caution(
                f"Added up {name!r}, though it is the same on all rows of a customer's {key!r}. If it is the "
                f"order's total, set data.amount_per={key}; if not, set data.amount_per=row."
            )
    if found:
        reading.caution(
            f"Counted {name!r} once for each {key!r}, whose lines all repeat it. To add them up, set "
            "data.amount_per=row."
        )
    return bool(found)


def _by_other_columns(
    sample: Sample, others: list[int], orders: np.ndarray, totals: np.ndarray, named_line: bool
) -> bool | None:
    """False if a line's price is the amount; True if the lines' prices add up to it, or differ."""
    known = orders >= 0
    orders = orders[known]
    several, found = np.bincount(orders) > 1, False if named_line else None
    numeric = {column: values for column in others if (values := sample.numbers(column)) is not None}
    quantities = [values for column, values in numeric.items() if mentions(sample.names[column], QUANTITY)]
    for column, prices in numeric.items():
        for values in (np.nan_to_num(prices * quantity)[known] for quantity in (1, *quantities[:1])):
            if mentions(sample.names[column], f"{PRICE}|{_LINE}") and np.allclose(values, totals[orders], rtol=0.01):
                return False
            add_up = np.isclose(np.bincount(orders, values), totals, rtol=0.01)[several].mean() > 0.9
            differ = (variety(orders, values)[several] > 1).mean() > 0.5
            if add_up or (differ and not named_line and money_columns(sample, [column])):
                found = True
    return found
