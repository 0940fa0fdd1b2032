"""Covariate columns: float64 if they hold numbers, else text."""

import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import BadCell, is_number, is_text, matches, without_markers
from wtyd.data.reader.numbers import Numbers


class Attribute:
    def __init__(self, decimal: str | None, *, typed: bool) -> None:
        self._numbers = Numbers(decimal, "Correct it, or drop the column from data.covariates.")
        self._numeric = not typed  # whether its text may still turn out to be numbers
        self._filled = False
        self._worded = False  # whether some batch is text, as in one of several files

    def survey(self, cells: pa.Array) -> None:
        self._filled = self._filled or is_number(cells.type)
        self._survey_text(cells)
        self._worded = self._worded or (is_text(cells) and not self._numeric)

    def _survey_text(self, cells: pa.Array) -> None:
        if not is_text(cells) or not self._numeric:
            return
        self._filled = self._filled or without_markers(cells).null_count < len(cells)
        try:
            self._numbers.survey(cells)
        except BadCell:
            self._numeric = False
        if matches(cells, r"0\d+").true_count:  # 02134 is a code
            self._numeric = False

    def convert(self, cells: pa.Array) -> pa.Array:
        if (is_number(cells.type) and not self._worded) or (is_text(cells) and self._numeric and self._filled):
            return pc.add(self._numbers.convert(cells), 0.0)  # -0.0 would make ties depend on row order
        try:
            text = pc.utf8_trim_whitespace(cells.cast(pa.string()))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            problem = "is neither a number nor text. Drop the column from data.covariates."
            raise BadCell(next(iter(cells.drop_null().to_pylist()), None), problem) from None
        text = pc.if_else(matches(text, "(?i)true|false"), pc.ascii_lower(text), text)  # as Arrow spells them
        return pc.if_else(pc.equal(text, ""), None, text)
