"""A column of discounts: shares of the price, or money off the line."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import BadCell, first_where
from wtyd.data.reader.numbers import Numbers, without_percent
from wtyd.data.reader.sample import Column

PERCENT = r"percent\w*|pct|perc|prozent"


def full_discount(column: Column) -> float | None:
    """The number that stands for the whole price: 100 or 1. None if the column holds money."""
    is_named = column.mentions(f"{PERCENT}|rate") or "%" in column.name
    values = np.nan_to_num(column.numbers)
    if column.mostly(r".*%", 0.01) or (is_named and values.max(initial=0) > 1):
        return 100
    is_share = ((values >= 0) & (values <= 1)).all() and (values % 1 > 0).any()
    return 1 if is_named or (is_share and not column.mentions("amount|amt|value|total")) else None


class Discounts:
    def __init__(self, decimal: str | None, full: float | None, money: Numbers) -> None:
        self._numbers, self._full = Numbers(decimal, "Correct it, or set data.discount_column.", money), full

    def survey(self, cells: pa.Array) -> None:
        self._numbers.survey(without_percent(cells))

    def convert(self, cells: pa.Array) -> pa.Array:
        values = pc.abs(self._numbers.convert(without_percent(cells))).fill_null(0)
        if self._full and (too_large := pc.greater(values, self._full)).true_count:
            problem = (
                "is no share of the price, as the discounts above it are. Correct it, or set data.discount_column."
            )
            raise BadCell(first_where(cells, too_large), problem)
        return values

    def taken_off(self, amounts: pa.Array, discounts: pa.Array) -> pa.Array:
        full, cut = amounts.to_numpy(zero_copy_only=False), discounts.to_numpy()
        if self._full:
            return pa.array(full * (1 - cut / self._full), from_pandas=True)
        return pa.array(np.sign(full) * np.maximum(abs(full) - cut, 0), from_pandas=True)
