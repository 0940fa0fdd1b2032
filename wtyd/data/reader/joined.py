"""Several files or sheets as one table."""

from collections import Counter
from collections.abc import Iterator, Sequence

import pyarrow as pa

from wtyd.data.reader.columns import simplify
from wtyd.data.reader.table import PART, Table


class JoinedTable(Table):
    """Columns are matched by name, in any order. Those that a part lacks are empty there."""

    uniform = False

    def __init__(self, tables: Sequence[Table], name: str) -> None:
        self.name, self._tables = name, tables
        self.parts = [table.name for table in tables]
        self.typed = all(table.typed for table in tables)
        places = [_places(table.columns) for table in tables]
        names: dict[tuple[str, int], str] = {}
        for table, own in zip(tables, places, strict=True):
            names |= {key: table.columns[place] for key, place in own.items() if key not in names}
        self.columns = list(names.values())
        self._places = [[own.get(key) for key in names] for own in places]

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        for number, (table, places) in enumerate(zip(self._tables, self._places, strict=True)):
            held = {c: place for c in columns if c != PART and (place := places[c]) is not None} or {-2: 0}
            for arrays in table.batches(list(held.values()), limit):
                rows = len(arrays[0])
                cells = dict(zip(held, arrays, strict=True)) | {PART: pa.repeat(pa.scalar(number, pa.int32()), rows)}
                yield [cells[column] if column in cells else pa.nulls(rows, pa.string()) for column in columns]

    def locate(self, column: int, value: object) -> str:
        for table, places in zip(self._tables, self._places, strict=True):
            if (place := places[column]) is not None:
                for (cells,) in table.batches([place]):
                    if str(value).strip() in (str(cell).strip() for cell in cells.to_pylist()):
                        return f"{table.name.removeprefix(self.name).lstrip(',/ ')}, {table.locate(place, value)}"
        return "one of its parts"


def _places(names: Sequence[str]) -> dict[tuple[str, int], int]:
    """The position of each name, where a second column of one name is another column."""
    seen: Counter[str] = Counter()
    places = {}
    for place, name in enumerate(map(simplify, names)):
        seen[name] += 1
        places[name, seen[name]] = place
    return places
