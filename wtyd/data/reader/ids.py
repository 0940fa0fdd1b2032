"""Customer ids: int64 where that loses nothing, else text."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import BadCell, first_where, is_number, is_text, matches
from wtyd.errors import WtydError

MAX_ID_BYTES = 1000
_SAMPLED_ROWS = 1 << 15

_INTEGER = r"0|-?[1-9]\d{0,18}"
_FLOAT_EXPORT = r"(0|-?[1-9]\d{0,14})([.,]0)?"  # how pandas writes an integer column that has gaps
_ROUNDED = r"\d[.,]\d{1,5}E\+[1-3]\d"  # how a spreadsheet saves a long number
_PLACEHOLDERS = pa.array(["null", "none", "nan", "n/a", "#n/a", "\\n", "-", "guest", "unknown", "anonymous"])


class Ids:
    def __init__(self, *, typed: bool) -> None:
        """In a `typed` source text is text on purpose; in a text file it may be a column of integers."""
        self._typed = typed
        self._integers = True
        self._float_export = not typed
        self.placeholders: set[str] = set()  # ids that may stand for "unknown"

    @property
    def type(self) -> pa.DataType:
        return pa.int64() if self._integers or self._float_export else pa.string()

    def survey(self, cells: pa.Array) -> None:
        if not len(cells):
            return
        if is_text(cells):
            self._survey_text(cells)
            return
        if pa.types.is_floating(cells.type):
            exact = 2.0 ** (53 if cells.type == pa.float64() else 24)
            if (rounded := pc.greater(pc.abs(cells), exact)).true_count:
                problem = "is too large for a float to hold exactly. Load the ids as text or integers."
                raise BadCell(first_where(cells, rounded), problem)
        elif pa.types.is_nested(cells.type):
            raise BadCell(cells[0].as_py(), "is not an id. Set data.customer_column.")
        whole = is_number(cells.type) and _fits(cells)
        self._integers, self._float_export = self._integers and whole, self._float_export and whole

    def _survey_text(self, cells: pa.Array) -> None:
        self._integers = self._integers and not self._typed and _are_integers(cells)
        if self._integers:
            return
        self._float_export = self._float_export and not matches(cells, _FLOAT_EXPORT).false_count
        self.placeholders.update(cells.filter(pc.is_in(pc.ascii_lower(cells), _PLACEHOLDERS)).unique().to_pylist())
        if (long := pc.greater(pc.binary_length(cells), MAX_ID_BYTES)).true_count:
            problem = f"is over {MAX_ID_BYTES:,} bytes, too long for an id. Set data.customer_column."
            raise BadCell(first_where(cells, long), problem)
        if not self._typed and (rounded := matches(cells, _ROUNDED)).true_count:
            problem = "is an id that a spreadsheet has rounded. Export the column again as text."
            raise BadCell(first_where(cells, rounded), problem)

    def convert(self, cells: pa.Array) -> pa.Array:
        if self._float_export and not self._integers and is_text(cells):
            cells = pc.replace_substring_regex(cells, "[.,]0$", "")
        if pa.types.is_binary(cells.type) or pa.types.is_fixed_size_binary(cells.type):
            return _binary_as_text(cells)
        return cells.cast(self.type)


class IdSample:
    """The ids and times of a random sample of all rows."""

    def __init__(self) -> None:
        self._random, self._share = np.random.default_rng(0), 1.0
        self.batches: list[pa.RecordBatch] = []

    def add(self, ids: pa.Array, times: pa.Array) -> None:
        self.batches.append(self._thinned(pa.record_batch({"id": ids, "time": times}), self._share))
        if (held := sum(map(len, self.batches))) > 2 * _SAMPLED_ROWS:
            self.batches = [self._thinned(rows, _SAMPLED_ROWS / held) for rows in self.batches]
            self._share *= _SAMPLED_ROWS / held

    def _thinned(self, rows: pa.RecordBatch, share: float) -> pa.RecordBatch:
        """One row from each stretch of 1 / `share`."""
        size = round(share * len(rows))
        places = (np.arange(size) + self._random.random(size)) / max(1, size) * len(rows)
        return rows if share == 1 else rows.take(places.astype(np.int64))


def as_type(ids: pa.Array, kind: pa.DataType) -> pa.Array:
    """Ids in the type that another table uses; null for text that no integer id can equal."""
    if is_text(ids) and kind == pa.int64() and not _are_integers(ids):
        ids = pc.if_else(matches(ids, r"0|-?[1-9]\d{0,17}"), ids, None)
    return ids.cast(kind)


def is_id(ids: pa.Array, wanted: object) -> np.ndarray:
    """Which of a store's ids is the one asked for, even if pandas has made that a float."""
    text = str(wanted).strip()
    spelled = ids.cast(pa.string())
    found = pc.equal(spelled, text)
    if not found.true_count and isinstance(wanted, float | np.floating) and not is_text(ids):
        found = pc.equal(ids.cast(pa.float64(), safe=False), float(wanted))  # past 2^53 the float has lost digits
        if found.true_count > 1:
            raise WtydError(f"The id {wanted} has lost digits as a float, and fits several customers. Give an integer.")
    elif not found.true_count:
        found = pc.equal(pc.utf8_lower(spelled), text.lower()) if "@" in text else pc.equal(spelled, _whole(text))
    return np.asarray(found)


def _whole(text: str) -> str:
    return found[1] if (found := re.fullmatch(_FLOAT_EXPORT, text)) else text


def _are_integers(text: pa.Array) -> bool:
    if pc.ascii_is_decimal(text).false_count or pc.starts_with(text, "0").true_count > pc.equal(text, "0").true_count:
        return not matches(text, _INTEGER).false_count and _fits(text)
    return (pc.max(pc.binary_length(text)).as_py() or 0) < 19 or _fits(text)


def _fits(cells: pa.Array) -> bool:
    try:
        cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return False
    return True


def _binary_as_text(cells: pa.Array) -> pa.Array:
    def spell(raw: bytes) -> str:
        return raw.decode() if raw.isascii() and raw.decode().isprintable() else raw.hex()

    return pa.array(map(spell, cells.to_pylist()), pa.string())
