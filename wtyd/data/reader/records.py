"""JSON and JSON Lines. A nested object gives columns such as `customer.id`."""

import io
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from wtyd.data.reader.cells import plain
from wtyd.data.reader.columns import PEOPLE, mentions
from wtyd.data.reader.decoding import marked_encoding, unpacked
from wtyd.data.reader.table import MAX_COLUMNS, Table, from_objects, row_of
from wtyd.data.settings import LogSettings
from wtyd.data.store.spool import Spool
from wtyd.errors import WtydError

MAX_DOCUMENT = 1 << 28  # characters; as Python objects they take about ten times as many bytes
_MOST_SPARSE_CELLS = 20_000_000  # in a batch of records, if nearly all are empty: each takes as long as a full one
_ENVELOPE = r"(?i)data|orders|results?|records|rows|transactions|payments|charges|donations|gifts|edges|nodes"


def is_json(path: Path) -> bool:
    with unpacked(path) as stream:
        head = stream.read(4096)
    text = head.decode(marked_encoding(head) or "utf-8", "ignore")
    return bool(re.match(r'\ufeff?\s*(\[\s*[\[\]{]|\{\s*["}])', text))


class JsonTable(Table):
    typed = False  # services often write amounts and ids as text
    uniform = False

    def __init__(self, path: Path, scratch: Path, settings: LogSettings) -> None:
        self.name, self._spool = str(path), Spool(scratch)
        with unpacked(path) as stream:
            encoding = settings.encoding or marked_encoding(stream.read(4096)) or "utf-8"
        names: dict[str, None] = {}
        try:
            with unpacked(path) as stream, io.TextIOWrapper(stream, encoding) as text:
                records = (_flat(record) for value in self._values(text) for record in _records(value))
                while rows := list(itertools.islice(records, 50_000)):
                    names |= (own := dict.fromkeys(itertools.chain.from_iterable(rows)))
                    is_sparse = len(own) * len(rows) > max(_MOST_SPARSE_CELLS, 20 * sum(map(len, rows)))
                    if is_sparse or len(names) > MAX_COLUMNS:
                        raise WtydError(
                            f"Found {len(names):,} different keys in {path}. Give all orders the same keys."
                        )
                    cells = {name: plain(from_objects([row.get(name) for row in rows])) for name in own}
                    self._spool.add(pa.record_batch(cells))
        except UnicodeError:
            raise WtydError(f"{path} is not {encoding} text. Correct it, or set data.encoding.") from None
        except RecursionError:
            raise WtydError(f"{path} is nested too deeply. Export one object for each order.") from None
        if not names:
            raise WtydError(f"{path} is empty. Give a file with an object for each order.")
        self.columns = list(names)

    def _values(self, text: IO[str]) -> Iterator[Any]:
        """A value for each line; from the first line that is none, the rest is one document or several."""
        number = 0
        for number, line in enumerate(iter(lambda: text.readline(MAX_DOCUMENT), "")):  # noqa: B007
            try:
                yield json.loads(line.lstrip("\ufeff").strip() or "[]")
            except ValueError:
                break
        else:
            return
        rest, place = line.lstrip("\ufeff") + text.read(MAX_DOCUMENT), 0
        if len(rest) >= MAX_DOCUMENT:
            raise WtydError(f"{self.name} is over 256 MB from line {number + 1:,} on. Write one whole object a line.")
        while start := re.compile(r"\S").search(rest, place):
            try:
                value, place = json.JSONDecoder().raw_decode(rest, start.start())
            except ValueError as error:
                where = f"line {number + getattr(error, 'lineno', 1):,}"
                raise WtydError(f"{self.name}, {where}, is not JSON. Correct it, or export it again.") from None
            yield value

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        names = [self.columns[column] for column in columns]
        for batch in map(self._spool.__getitem__, range(len(self._spool))):
            yield [batch[name] if name in batch.schema.names else pa.nulls(len(batch), pa.string()) for name in names]

    def locate(self, column: int, value: object) -> str:
        return f"record {row_of(self, column, value):,}"


def _records(value: Any) -> list[Any]:
    """The orders in a list, in an envelope such as {"orders": [...]}, or in any of the layouts of pandas."""
    if isinstance(value, list):
        if value and all(isinstance(row, list) for row in value):  # the first names the columns
            return [dict(zip(map(str, value[0]), row, strict=False)) for row in value[1:]]
        return [record for record in value if isinstance(record, dict)]
    if not isinstance(value, dict):
        return []
    if not (nested := {key: each for key, each in value.items() if isinstance(each, dict | list)}):
        return [value]
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        return _records([value["columns"], *value["data"]])
    if len(nested) == len(value) > 1 and len(set(map(len, nested.values()))) == 1:
        keys = [list(each) if isinstance(each, dict) else [] for each in nested.values()]
        cells = [list(each.values()) if isinstance(each, dict) else each for each in nested.values()]
        if keys.count(keys[0]) == len(keys) and not all(map(str.isdecimal, keys[0])):  # orders by their ids
            return list(nested.values())
        if keys.count(keys[0]) == len(keys) and not any(isinstance(each, dict) for each in cells[0][:1]):
            return [dict(zip(value, row, strict=True)) for row in zip(*cells, strict=True)]  # a column each
    lists = {k: each for k, each in nested.items() if isinstance(each, list) and each and isinstance(each[0], dict)}
    if inner := next((each for key, each in nested.items() if re.fullmatch(_ENVELOPE, key)), None):
        return [value] if _is_order(value) else _records(inner)
    if lists and not _is_order(value):  # the lists of an order are its lines
        return _records(max(lists.values(), key=len))
    return [value] if len(value) > 1 or _is_order(value) else _records(*nested.values())


def _is_order(value: dict[str, Any]) -> bool:
    names = list(_flat(value))
    return any(mentions(name, f"{PEOPLE.replace(' ', '|')}|email") for name in names) and any(
        mentions(name, "date|time|timestamp|created|at") for name in names
    )


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    row: dict[str, Any] = {}
    for key, cell in record.items():
        name = prefix[:-1] if prefix and key.startswith("$") else prefix + key  # MongoDB's {"$date": ...}
        if isinstance(cell, dict):
            row |= _flat(cell, f"{name}.")
        elif cell is not None and not isinstance(cell, list):
            row[name] = cell
    return row
