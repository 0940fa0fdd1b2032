"""Amounts in several currencies, which a column of their own names."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import MISSING, as_text
from wtyd.data.reader.columns import mentions, simplify, words
from wtyd.data.reader.log import MONEY_ROLES, Log
from wtyd.data.reader.numbers import CODES, CURRENCY
from wtyd.data.reader.rules.amounts import money_columns
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.reader.sample import Column
from wtyd.data.reader.table import Cells, Changed

_NAME = r"\w*currency|\w*wahrung|waehrung|devise|moneda|moeda|valuta"
_CONVERTED = "converted|settled|settlement|base|home|reporting|functional|shop|default|" + "|".join(
    CODES.lower().split()
)
_UNCONVERTED = r"original|orig|local|presentment|foreign|facing|native"
_SIGNS = {"$": "USD", "€": "EUR", "£": "GBP"}
_MAIN_SHARE = 0.9  # of the rows: the spend of the rest can be estimated from these


def currency_columns(log: Log) -> list[Column]:
    return [
        column
        for column in (log.spare if log.money else ())
        if column.mostly(CURRENCY, 0.9)
        or (column.mentions(_NAME) and not column.mostly(r"[-\d].*[.,].*|\d{4,}|[01]", 0.05))
    ]


def converted_column(log: Log) -> Findings:
    """A column in one currency replaces an amount in several."""
    if _is_given(log) or not (mixed := _mixed(log)):
        return
    for column in money_columns(log.spare):
        codes = _codes(log, _currency_of(log, column))
        rates = _rates(mixed["money"], column, mixed["currency"])
        if len(codes) == 1 or (_is_named_converted(column) and not codes and rates is not False) or _evens_out(rates):
            if "quantity" in log.roles and column.mentions("price"):
                yield Proof(mixed, chosen=column, price=column)
            else:
                yield Proof(mixed | dict.fromkeys(MONEY_ROLES), chosen=column, amount=column)
            return


def few_foreign_rows(log: Log) -> Findings:
    if (mixed := _mixed(log)) and mixed["main_share"] >= _MAIN_SHARE and not _is_given(log):
        yield Proof(mixed)


def blank_foreign_amounts(log: Log, money: Column, currency: Column, main: str, **_: Any) -> None:
    others = [cell for cell in log.value_counts(currency) if cell and _code(cell) not in (main, None)]
    foreign = pa.array(others, pa.string())

    def blanked(cells: Cells) -> Cells:
        is_foreign = pc.is_in(as_text(cells[currency.position]), foreign)
        return cells | {money.position: pc.if_else(is_foreign, None, cells[money.position])}

    log.table = Changed(log.table, [money.position, currency.position], blanked)


def no_main_currency(log: Log) -> Findings:
    if mixed := _mixed(log):
        if _is_given(log):
            yield Doubt(mixed)
        elif mixed["main_share"] < _MAIN_SHARE:
            yield Proof(mixed | dict.fromkeys(MONEY_ROLES))


def _is_given(log: Log) -> bool:
    return bool(log.settings.amount_column or log.settings.price_column)


def _mixed(log: Log) -> dict[str, Any]:
    """The facts for a sentence, if the money is in several currencies."""
    if not log.money or len(codes := _codes(log, currency := _currency_of(log, log.money))) < 2:
        return {}
    main, rows = codes.most_common(1)[0]
    said = f"{log.money!r} is in {len(codes)} currencies by {currency!r} ({', '.join(sorted(codes)[:6])})"
    facts = {"money": log.money, "currency": currency, "mixed": said, "main": main}
    return facts | {"main_share": rows / codes.total(), "foreign": codes.total() - rows}


def _codes(log: Log, currency: Column | None) -> Counter[str]:
    """The number of rows in each currency."""
    codes: Counter[str] = Counter()
    for cell, rows in log.value_counts(currency).items() if currency else ():
        if currency and cell and (code := _code(cell)):
            codes[code] += rows
    return codes


def _code(cell: str) -> str | None:
    return None if re.fullmatch(MISSING, cell) else _SIGNS.get(cell, simplify(cell).upper())


def _is_named_converted(column: Column) -> bool:
    return column.mentions(_CONVERTED) and not column.mentions(_UNCONVERTED)


def _currency_of(log: Log, money: Column) -> Column | None:
    """`Converted Currency` goes with `Converted Amount`, and a plain `Currency` with what no other column has."""

    def shared_words(currency: Column, column: Column) -> int:
        own = {word for word in words(currency.name) if not mentions(word, f"{_NAME}|cur|curr|ccy|code|iso")}
        return len(own & set(words(column.name)))

    currencies = currency_columns(log)
    if matching := [currency for currency in currencies if shared_words(currency, money)]:
        return max(matching, key=lambda currency: shared_words(currency, money))
    if not currencies or _is_named_converted(money):
        return None
    others = [column for column in money_columns(log.sample.columns) if column is not money]
    free = [currency for currency in currencies if not any(shared_words(currency, other) for other in others)]
    currency = min(free, key=lambda column: column.mentions(_UNCONVERTED), default=None)
    for other in others if not money.mentions(_UNCONVERTED) else ():
        rates = _rates(other, money, currency)
        if _evens_out(rates) or (other.mentions(_UNCONVERTED) and isinstance(rates, np.ndarray)):
            return None  # the currency is that of the other column, from which this one was converted
    return currency


def _rates(source: Column, target: Column, currency: Column | None) -> np.ndarray | bool | None:
    """[currencies, 2] the log medians of two columns, if `target` is `source` at a rate for each currency.

    False if it is not; None if the first rows cannot tell.
    """
    pairs = np.array([source.numbers, target.numbers])
    codes = np.where((pairs > 0).all(axis=0), currency.labels if currency else -1, -1)
    groups = [np.log(pairs[:, codes == code]) for code in np.unique(codes[codes >= 0])]
    if len(groups) < 2:
        return None
    ratios = [before - after for before, after in groups]
    if max(map(np.std, ratios)) > 0.15 or np.ptp(list(map(np.median, ratios))) < 0.01:
        return False
    return np.array([np.median(group, axis=1) for group in groups])


def _evens_out(rates: np.ndarray | bool | None) -> bool:
    """Whether the conversion brings typical amounts together, as from yen and dollars to dollars."""
    return isinstance(rates, np.ndarray) and bool(np.ptp(rates[:, 0]) - np.ptp(rates[:, 1]) > 1)
