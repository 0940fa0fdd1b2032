"""SQLite, in which each cell has a type of its own. Its driver would guess a column's from the first rows."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import pyarrow as pa

from wtyd.atomic import atomic_path
from wtyd.data.export import as_dates
from wtyd.data.sql.database import Cursor, Database, TableName, fetch, numbered, run, stream
from wtyd.errors import WtydError

_WAIT_FOR_LOCK = 60_000  # milliseconds
_BATCH_ROWS = 1 << 16
_EXACT = 2**53  # a float holds every integer up to this
# SQLite's own rules, in its order, for what a declared type does to a value.
_AFFINITIES = {"INT": "INTEGER", "CHAR|CLOB|TEXT": "TEXT", "REAL|FLOA|DOUB": "REAL"}


def is_sqlite(file: Path) -> bool:
    with suppress(OSError), file.open("rb") as content:
        return content.read(16) == b"SQLite format 3\0"
    return False


class Sqlite(Database):
    driver = "adbc_driver_sqlite"

    def __init__(self, file: Path) -> None:
        self.file, self.name = file, str(file)

    @contextmanager
    def _address(self, writing: bool) -> Iterator[str]:
        """Only writing makes a file, which appears once it is whole."""
        is_new = not self.file.exists()
        if is_new and not writing:
            raise WtydError(
                f"There is no SQLite file {self.name!r}. Check the path: it follows sqlite:/// as it is, so an "
                "absolute one makes four slashes."
            )
        with atomic_path(self.file) if is_new else nullcontext(self.file) as file:
            yield f"{file.absolute().as_uri()}?mode={'rw' if writing else 'ro'}"

    def check_writable(self) -> None:
        self._dbapi()
        if self.file.exists() and self.file.stat().st_size and not is_sqlite(self.file):
            raise WtydError(f"{self.name} is not an SQLite file. Choose another output.")

    def _begin(self, cursor: Cursor, writing: bool) -> None:
        fetch(cursor, f"PRAGMA busy_timeout = {_WAIT_FOR_LOCK}")
        run(cursor, "BEGIN IMMEDIATE" if writing else "BEGIN")

    def table_name(self, typed: str) -> TableName:
        return TableName(None, typed)

    def tables(self, cursor: Cursor) -> list[str]:
        found = fetch(cursor, "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') ORDER BY name")
        return [name for (name,) in found if not name.startswith("sqlite_")]

    def find(self, cursor: Cursor, table: TableName) -> TableName | None:
        query = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name = ? COLLATE NOCASE"
        return next((TableName(None, name) for (name,) in fetch(cursor, query, [table.name])), None)

    def declared_types(self, cursor: Cursor, table: TableName) -> dict[str, str]:
        return {
            name: next((each for words, each in _AFFINITIES.items() if re.search(words, kind)), kind or "of no type")
            for name, kind in fetch(cursor, "SELECT name, upper(type) FROM pragma_table_info(?)", [table.name])
        }

    def type_for(self, kind: pa.DataType) -> str:
        if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            return "INTEGER"
        return "REAL" if pa.types.is_floating(kind) else "TEXT"

    def batches(self, cursor: Cursor, query: str) -> Iterator[pa.RecordBatch]:
        count = len(self.columns(cursor, query))
        rows, names = numbered(query, count), [f"c{place}" for place in range(count)]
        (kinds,) = fetch(cursor, f"{rows} SELECT {', '.join(map(_kinds_in, names))} FROM wtyd_rows")
        examples, cells = zip(*map(_in_one_type, names, kinds), strict=True)
        cursor.adbc_statement.set_options(**{"adbc.sqlite.query.batch_rows": str(_BATCH_ROWS)})
        # A first row of examples tells the driver the types, however many NULLs follow.
        batches = stream(
            cursor, f"{rows} SELECT {', '.join(examples)} UNION ALL SELECT {', '.join(cells)} FROM wtyd_rows"
        )
        yield from itertools.chain([next(batches), next(batches)[1:]], batches)

    def clear(self, cursor: Cursor, table: TableName) -> None:
        run(cursor, f"DELETE FROM {table.sql}")

    def append(self, cursor: Cursor, table: TableName, rows: pa.Table) -> None:
        """Dates are text, as SQLite's own functions write them."""
        columns = [as_dates(c).cast(pa.string()) if pa.types.is_temporal(c.type) else c for c in rows.columns]
        super().append(cursor, table, pa.table(columns, names=rows.column_names))


def _kinds_in(column: str) -> str:
    """SQL that lists the kinds of value in a column. Importing a CSV file leaves blank text among numbers."""
    kind = (
        f"CASE WHEN typeof({column}) = 'integer' AND {column} NOT BETWEEN -{_EXACT} AND {_EXACT} THEN 'large' "
        f"WHEN typeof({column}) = 'text' AND trim({column}) = '' THEN 'null' ELSE typeof({column}) END"
    )
    return f"coalesce(group_concat(DISTINCT {kind}), 'null')"


def _in_one_type(column: str, kinds: str) -> tuple[str, str]:
    """SQL for an example of the type that holds all these `kinds` of value, and for the column in that type."""
    held = set(kinds.split(",")) - {"null"}
    number = f"CASE WHEN typeof({column}) <> 'text' THEN {column} END"
    if held and held <= {"integer", "large"}:
        return "0", number
    if held and held <= {"integer", "real"}:
        return "0.5", f"CAST({number} AS REAL)"
    if held == {"blob"}:
        return "x'00'", number
    whole = f"CAST({column} AS INTEGER)"
    real = f"CASE WHEN {column} = {whole} THEN CAST({whole} AS TEXT) ELSE quote({column}) END"  # with all its digits
    return "'text'", (
        f"CASE typeof({column}) WHEN 'real' THEN {real} WHEN 'blob' THEN lower(hex({column})) "
        f"ELSE CAST({column} AS TEXT) END"
    )
