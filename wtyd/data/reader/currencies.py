"""Amounts in several currencies, which a column of their own names."""

import numpy as np
import pyarrow as pa

from wtyd.data.reader.amounts import money_columns
from wtyd.data.reader.cells import without_markers
from wtyd.data.reader.columns import mentions, words
from wtyd.data.reader.numbers import CODES, CURRENCY
from wtyd.data.reader.sample import Sample
from wtyd.data.reader.table import Table
from wtyd.data.reading import Reading

_NAME = r"\w*currency|curr?|ccy|\w*wahrung|waehrung|devise|moneda|moeda|valuta"
_CONVERTED = r"converted|settled|settlement|base|home|reporting|functional|shop|default|"
_CONVERTED += CODES.lower().replace(" ", "|")
_UNCONVERTED = r"original|orig|local|presentment|foreign|facing|native"


class Currencies:
    def __init__(self, sample: Sample, chosen: dict[str, int]) -> None:
        self._sample, self._names, self._amount = sample, sample.names, chosen.get("amount", chosen.get("price"))
        spare = [column for column in sample.columns if column not in chosen.values()]
        self._columns = [
            column
            for column in (spare if self._amount is not None else ())
            if sample.mostly(column, CURRENCY, 0.9)
            or (mentions(self._names[column], _NAME) and not sample.mostly(column, r".*\d[.,]\d.*|[01]", 0.2))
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
            if len(own) == 1 or (converted and not own) or self._evens_out(column):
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
            own = {word for word in words(self._names[currency]) if not mentions(word, f"{_NAME}|code|iso")}
            return len(own) * (own <= set(words(self._names[column])))

        if best := [currency for currency in self._columns if shared(currency, amount)]:
            return max(best, key=lambda currency: shared(currency, amount))
        name = self._names[amount]
        if mentions(name, _CONVERTED) and not mentions(name, _UNCONVERTED):
            return None
        if not mentions(name, _UNCONVERTED) and any(mentions(self._names[c], _UNCONVERTED) for c in self._money):
            rest = [c for c in self._columns if not any(shared(c, other) for other in self._money)]
            return rest[0] if rest and len(rest) < len(self._columns) else None
        return next((c for c in self._columns if not any(shared(c, o) for o in self._money if o != amount)), None)

    def _codes(self, table: Table, amount: int) -> set[str]:
        if (currency := self._own(amount)) is None:
            return set()
        found = without_markers(pa.array(table.value_counts(currency), pa.string())).drop_null().to_pylist()
        return {code.upper() for code in found if code != self._names[currency]}

    def _evens_out(self, column: int) -> bool:
        """Whether a column is the amount at a rate for each currency that brings their typical sizes together."""
        assert self._amount is not None
        amounts, others = self._sample.numbers(self._amount), self._sample.numbers(column)
        if amounts is None or others is None:
            return False
        codes, both = self._sample.labels(self._own(self._amount)), (amounts > 0) & (others > 0)
        groups = [
            np.log([amounts[rows], others[rows]]) for c in np.unique(codes[both]) for rows in [both & (codes == c)]
        ]
        if len(groups) < 2 or max(np.std(own - other) for own, other in groups) > 0.2:
            return False
        before, after = np.ptp([np.median(group, axis=1) for group in groups], axis=0)
        return bool(before - after > 1 and min(abs(own - other).max() for own, other in groups) < 0.01)
