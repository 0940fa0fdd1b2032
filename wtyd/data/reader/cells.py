"""What the converters of ids, dates and numbers share."""

import contextlib
from typing import Protocol

import pyarrow as pa
import pyarrow.compute as pc

MISSING = "(?i)[-?\u2013\u2014]?" r"|#?n/a|#[a-z/0]+[!?]|na|<na>|nan|nat|null|none|\\n"


class BadCell(Exception):
    """A value that cannot be read. The caller adds the file, column and line."""

    def __init__(self, value: object, problem: str) -> None:
        self.value, self.problem = value, problem


class Converter(Protocol):
    """Turns a column into one type. Text is surveyed whole first, so that one convention reads all of it."""

    def survey(self, cells: pa.Array) -> None: ...

    def convert(self, cells: pa.Array) -> pa.Array: ...


class Text:
    """For a column whose cells are only ever compared with each other."""

    def __init__(self, *, numbers: bool = False) -> None:
        self._numbers = numbers

    def survey(self, cells: pa.Array) -> None:
        pass

    def convert(self, cells: pa.Array) -> pa.Array:
        return cells if self._numbers else as_text(cells)


def plain(cells: pa.Array) -> pa.Array:
    """Without dictionaries or extension types, with one type each of text and bytes, and with NaN as null."""
    if isinstance(cells, pa.ExtensionArray):
        cells = pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())
    if pa.types.is_dictionary(cells.type):
        cells = plain(cells.dictionary).take(cells.indices)
    if cells.type in (pa.large_string(), pa.string_view(), pa.null()):
        return cells.cast(pa.string())
    if cells.type in (pa.large_binary(), pa.binary_view()):
        return cells.cast(pa.binary())
    if pa.types.is_float16(cells.type):
        cells = cells.cast(pa.float32())
    if pa.types.is_floating(cells.type) and (nan := pc.is_nan(cells)).true_count:
        return pc.if_else(nan, None, cells)
    return cells


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type))


def as_text(cells: pa.Array) -> pa.Array:
    """Trimmed, and null where blank or where a cell has no spelling."""
    if pa.types.is_floating(cells.type):  # Arrow would write a large whole number with an exponent
        with contextlib.suppress(pa.ArrowInvalid):
            cells = cells.cast(pa.int64())
    try:
        text = pc.utf8_trim_whitespace(cells) if is_text(cells) else cells.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.nulls(len(cells), pa.string())
    return pc.if_else(blank, None, text) if (blank := pc.equal(text, "")).true_count else text


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def without_markers(text: pa.Array) -> pa.Array:
    """Trimmed, with the usual spellings of "no value" as null. Not for ids or categories: NA is a name."""
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(matches(text, MISSING), None, text)


def first_where(cells: pa.Array, mask: pa.Array) -> object:
    return cells.filter(mask)[0].as_py()
