"""Amounts in several currencies, which a column of their own names."""

import numpy as np
import pyarrow as pa

from wtyd.data.reader.amounts import money_columns
from wtyd.data.reader.cells import without_markers
from wtyd.data.reader.columns import mentions, simplify, words
from wtyd.data.reader.numbers import CODES, CURRENCY
from wtyd.data.reader.sample import Sample
from wtyd.data.reader.table import Table
from wtyd.data.reading import Reading

_NAME = r"\w*currency|\w*wahrung|waehrung|devise|moneda|moeda|valuta"
_CONVERTED = r"converted|settled|settlement|base|home|reporting|functional|shop|default|"
_CONVERTED += CODES.lower().replace(" ", "|")
_UNCONVERTED = r"original|orig|local|presentment|foreign|facing|native"
_SIGNS = {"$": "USD", "€": "EUR", "£": "GBP"}


class Currencies:
    def __init__(self, sample: Sample, chosen: dict[str, int]) -> None:
        self._sample, self._names, self._amount = sample, sample.names, chosen.get("amount", chosen.get("price"))
        spare = [column for column in sample.columns if column not in chosen.values()]
        self._columns = [
            column
            for column in (spare if self._amount is not None else ())
            if sample.mostly(column, CURRENCY, 0.9)
            or (mentions(self._names[column], _NAME) and not sample.mostly(column, r"[-\d].*[.,].*|\d{4,}|[01]", 0.05))
        ]
        self._money = money_columns(sample, spare) if self._columns else []
        self.needed = self._columns + self._money

    def settle(self, table: Table, amounts: dict[str, int], given: bool, reading: Reading) -> dict[str, int]:
        """`amounts` if they have one currency, else a converted column, else none. A `given` column stays."""
        if self._amount is None or len(codes := self._codes(table, self._amount)) < 2:
            return amounts
        name, currency = self._names[self._amount], self._names[self._own(self._amount) or 0]
        mixed = f"{name!r} is in {len(codes)} currencies by {currency!r} ({', '.join(sorted(codes)[:6])})"
        if given:
            reading.caution(f"{mixed}, and was added up as it is. To read one, set data.keep={currency}:{min(codes)}.")
            return amounts
        for column in self._money:
            converted = mentions(self._names[column], _CONVERTED) and not mentions(self._names[column], _UNCONVERTED)
            own = self._codes(table, column)
            rates = self._rates(self._amount, column, self._own(self._amount))
            if len(own) == 1 or (converted and not own and rates is not False) or self._evens_out(rates):
                reading.caution(f"{mixed}, so {self._names[column]!r} was read instead.")
                unit = "quantity" in amounts and mentions(self._names[column], "price")
                return amounts | {"price": column} if unit else {"amount": column}
        reading.caution(
            f"{mixed}, so no amounts were read and no revenue is forecast. Set data.amount_column to a column in "
            f"one currency, or data.keep={currency}:{min(codes)}."
        )
        return {}

    def _own(self, amount: int) -> int | None:
        """The currency column of a column of money: `Converted Currency` goes with `Converted Amount`."""

        def shared(currency: int, column: int) -> int:
            own = {
                word for word in words(self._names[currency]) if not mentions(word, f"{_NAME}|cur|curr|ccy|code|iso")
            }
            return len(own) * (own <= set(words(self._names[column])))

        if best := [currency for currency in self._columns if shared(currency, amount)]:
            return max(best, key=lambda currency: shared(currency, amount))
        name = self._names[amount]
        if mentions(name, _CONVERTED) and not mentions(name, _UNCONVERTED):
            return None
        free = [c for c in self._columns if not any(shared(c, other) for other in self._money if other != amount)]
        currency = min(free, key=lambda column: mentions(self._names[column], _UNCONVERTED), default=None)
        for other in self._money if not mentions(name, _UNCONVERTED) else ():
            rates = self._rates(other, amount, currency)
            if self._evens_out(rates) or (mentions(self._names[other], _UNCONVERTED) and isinstance(rates, np.ndarray)):
                return None  # the currency is that of the other column, from which this one was converted
        return currency

    def _codes(self, table: Table, amount: int) -> set[str]:
        if (currency := self._own(amount)) is None:
            return set()
        found = without_markers(pa.array(table.value_counts(currency), pa.string())).drop_null().to_pylist()
        return {_SIGNS.get(code, simplify(code).upper()) for code in found if code != self._names[currency]}

    def _rates(self, source: int, target: int, currency: int | None) -> np.ndarray | bool | None:
        """[currencies, 2] the log medians of two columns, if `target` is `source` at a rate for each currency.

        False if it is not; None if the first rows cannot tell.
        """
        amounts, converted = self._sample.numbers(source), self._sample.numbers(target)
        if amounts is None or converted is None or currency is None:
            return None
        codes = np.where((amounts > 0) & (converted > 0), self._sample.labels(currency), -1)
        groups = [np.log([amounts[codes == code], converted[codes == code]]) for code in np.unique(codes[codes >= 0])]
        if len(groups) < 2:
            return None
        ratios = [before - after for before, after in groups]
        if max(map(np.std, ratios)) > 0.15 or np.ptp(list(map(np.median, ratios))) < 0.01:
            return False
        return np.array([np.median(group, axis=1) for group in groups])

    @staticmethod
    def _evens_out(rates: np.ndarray | bool | None) -> bool:
        """Whether the conversion brings typical amounts together, as from yen and dollars to dollars."""
        return isinstance(rates, np.ndarray) and bool(np.ptp(rates[:, 0]) - np.ptp(rates[:, 1]) > 1)
