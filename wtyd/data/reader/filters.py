"""The values of data.keep and data.drop, which may be customers' ids. A model file holds only their digests."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import as_text
from wtyd.data.reader.columns import named
from wtyd.data.reader.table import Table
from wtyd.data.settings import LogSettings

FILTERS = ("keep", "drop")
_DIGEST = "sha256/"  # begins a value that has been concealed
_NOT_FOUND = "a value that was given in training"


def folded(cells: pa.Array) -> pa.Array:
    """As filters compare them: in any case, and with or without the `.0` of a whole number."""
    return pc.replace_substring_regex(pc.utf8_lower(as_text(cells)), r"\.0$", "")


def concealed(data: Mapping[str, Any]) -> dict[str, Any]:
    """A config's `data` group with a digest for each value of its filters. They choose the same rows."""
    result = dict(data)
    for setting in FILTERS:
        if filters := getattr(LogSettings.from_mapping({setting: data.get(setting)}), setting):
            result[setting] = [[name, [_concealed(name, value) for value in values]] for name, values in filters]
    return result


def revealed(settings: LogSettings, table: Table) -> LogSettings:
    """With the cells of `table` in the place of their digests."""
    for setting in FILTERS:
        filters = [(name, _revealed(name, values, table)) for name, values in getattr(settings, setting)]
        if tuple(filters) != getattr(settings, setting):
            changed: dict[str, Any] = {setting: filters}
            settings = replace(settings, **changed)
    return settings


def _concealed(column: str, value: str) -> str:
    if not value or value.startswith(_DIGEST):
        return value
    return _digest(column, folded(pa.array([value]))[0].as_py())


def _revealed(column: str, values: tuple[str, ...], table: Table) -> tuple[str, ...]:
    digests, positions = {value for value in values if value.startswith(_DIGEST)}, named(table.columns, column)
    if not digests or not positions:
        return values
    found = {value for value in values if value not in digests}
    for (cells,) in table.batches(positions[:1]):
        distinct = as_text(cells).drop_null().unique()
        for cell, text in zip(distinct.to_pylist(), folded(distinct).to_pylist(), strict=True):
            if (digest := _digest(column, text)) in digests:
                digests.remove(digest)
                found.add(cell)
        if not digests:
            break
    return tuple(sorted(found)) or (_NOT_FOUND,)


def _digest(column: str, text: str) -> str:
    return _DIGEST + hashlib.sha256(f"{column}\0{text}".encode()).hexdigest()[:32]
