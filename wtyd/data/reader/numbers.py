"""Numbers as people write them: decimal commas, thousands separators, currency signs, (12.50)."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import BadCell, first_where, is_number, is_text, matches, without_markers

MAX_NUMBER = 1e18

CODES = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KRW KWD MXN "
    "MYR NGN NOK NZD PEN PHP PKR PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR "
    "Fr Ft Kč kr lei RM Rp Rs TL zł 円 元"
)
CURRENCY = rf"[A-Z]{{0,2}}\$|[¢-¥₠-₿฿]|(?i:{CODES.replace(' ', '|')})(?:\.\B)?"
_EXPONENT = r"([eE][-+]?\d+)?"
_SPELLINGS = {  # groups of two are Indian: 1,23,456
    "point": rf"[-+]?((\d+|[1-9]\d{{0,2}}(,\d{{2,3}})*,\d{{3}})(\.\d*)?|\.\d+){_EXPONENT}",
    "comma": rf"[-+]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}",
}
_REWRITES = (
    (r"[\x{2212}\x{2013}]", "-"),
    (rf" *(?:{CURRENCY}) *", ""),
    (r"^'", ""),  # a spreadsheet's mark for text
    (r"(\d)[.,]-+$", r"\1"),  # 12,- is a round price
    (r"^\((.*)\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
    (r"^([-+]) +", r"\1"),
    (r"[ '\x{2019}](\d{3})", r"\1"),
)


class Numbers:
    def __init__(
        self, decimal: str | None, fix: str, neighbour: "Numbers | None" = None, usual: str | None = None
    ) -> None:
        """`fix` ends the message about a cell that is no number.

        Where the cells leave the decimal mark open, it is the `neighbour`'s, or else the `usual` one.
        """
        self._decimal, self._fix, self._neighbour, self._usual = decimal, fix, neighbour, usual
        self._proofs: dict[str, object] = {}  # for each decimal mark, a cell that only it can read
        self._doubt: object = None  # a cell such as 1,234
        self.currencies: set[str] = set()

    @property
    def proven_mark(self) -> str | None:
        return next(iter(self._proofs), None)

    def survey(self, cells: pa.Array) -> None:
        if not is_text(cells):
            return
        cells = cells.unique()
        bare = _bare(cells)
        signed = cells.filter(pc.not_equal(cells, bare))
        signs = pc.extract_regex(signed, f"(?P<sign>{CURRENCY})").drop_null().field(0)
        self.currencies.update(signs.unique().to_pylist())
        point, comma = (matches(bare, pattern) for pattern in _SPELLINGS.values())
        if (neither := pc.invert(pc.or_(point, comma))).true_count:
            raise BadCell(first_where(cells, neither), f"is not a number. {self._fix}")
        for mark, only in (("point", pc.and_not(point, comma)), ("comma", pc.and_not(comma, point))):
            if only.true_count:
                self._proofs.setdefault(mark, first_where(cells, only))
        if self._doubt is None and (either := pc.match_substring_regex(bare, "[.,]")).true_count:
            self._doubt = first_where(cells, either)

    def convert(self, cells: pa.Array) -> pa.Array:
        if is_text(cells):
            distinct = cells.dictionary_encode()
            numbers = self._parse(distinct.dictionary).take(distinct.indices)
        elif is_number(cells.type):
            # By way of text, 11.77 in a decimal column is the same float as 11.77 in a file.
            numbers = cells.cast(pa.string()) if pa.types.is_decimal(cells.type) else cells
            numbers = numbers.cast(pa.float64(), safe=False)
        elif cells.null_count == len(cells):
            return pa.nulls(len(cells), pa.float64())
        else:
            raise BadCell(cells.drop_null()[0].as_py(), f"is not a number. {self._fix}")
        if (huge := pc.greater(pc.abs(numbers), MAX_NUMBER)).true_count:
            raise BadCell(first_where(cells, huge), f"is larger than {MAX_NUMBER:.0e}. {self._fix}")
        return numbers

    def read(self, cells: pa.Array) -> pa.Array:
        """For cells that are all there is to survey."""
        self.survey(cells)
        return self.convert(cells)

    def _parse(self, cells: pa.Array) -> pa.Array:
        bare = _bare(cells)
        if self._mark() == "point":
            return pc.replace_substring(bare, ",", "").cast(pa.float64())
        return pc.replace_substring(pc.replace_substring(bare, ".", ""), ",", ".").cast(pa.float64())

    def _mark(self) -> str:
        mark = self._decimal or self.proven_mark
        if mark is None and self._neighbour:
            mark = self._neighbour.proven_mark
        mark = mark or self._usual
        if mark is None and self._doubt is not None:
            problem = "could hold thousands or decimals. Set data.decimal=point or data.decimal=comma."
            raise BadCell(self._doubt, problem)
        for other, cell in self._proofs.items():
            if other != mark and self._decimal:
                raise BadCell(cell, f"does not fit data.decimal={mark}. Correct it, or the setting.")
            if other != mark:
                raise BadCell(cell, f"has a decimal {other}, unlike {self._proofs[str(mark)]!r}. Correct it.")
        return mark or "point"


def without_percent(cells: pa.Array) -> pa.Array:
    return pc.utf8_rtrim(cells, "% ") if is_text(cells) else cells


def are_negative(cells: pa.Array) -> np.ndarray:
    """Told from the sign alone, so that the decimal mark need not be known."""
    if is_number(cells.type):
        return np.asarray(pc.less(cells, 0).fill_null(False))
    written = bytes(cells.buffers()[2] or b"") if is_text(cells) else b""
    if not any(sign in written for sign in (b"-", b"(", "\u2212".encode())):  # many times as fast as the pattern
        return np.zeros(len(cells), bool)
    return np.asarray(matches(cells, r"\D*[-(\x{2212}]\D*\d.*|.*\d-\s*").fill_null(False))


def _bare(cells: pa.Array) -> pa.Array:
    """Only a sign, digits, points and commas are left of a number; null for no value."""
    text = without_markers(cells)
    if matches(text, r"-?[\d.,]+").false_count:
        text = pc.utf8_normalize(text, "NFKC")  # full-width digits, and every kind of space
        for pattern, replacement in _REWRITES:
            text = pc.replace_substring_regex(text, pattern, replacement)
        text = pc.if_else(pc.equal(text, "-"), "0", text)  # "$ -" is zero in accounting formats
    return text
