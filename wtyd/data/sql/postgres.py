"""PostgreSQL. Its driver gives NUMERIC as text and `money` as whole cents, and writes without checking types."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import pyarrow as pa

from wtyd.data.reader.snapshot import in_zone, is_zone
from wtyd.data.sql.database import Cursor, Database, TableName, enclosed, fetch, numbered, run, stream
from wtyd.errors import WtydError
from wtyd.passwords import masked_url

# Of a URL that is not like this, libpq might quote the password, or take a part of it for the host.
_LETTER = r"(?:[^\s%@/]|%(?!00)[0-9A-Fa-f]{2})"
_HOST = rf"(?:\[[^\s\]]+\]|(?:(?![:,?]){_LETTER})*)(?::\d*)?"
_PARAMETER = rf"\w+=(?:(?![&=]){_LETTER}|[@/])*"
_WELL_FORMED = rf"(?:{_LETTER}*@)?{_HOST}(?:,{_HOST})*(?:/(?:(?!\?){_LETTER})*)?(?:\?{_PARAMETER}(?:&{_PARAMETER})*)?"

_NAME = r'"(?:[^"]|"")+"|[^."]+'
_RELATIONS = "pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f')"
_AS_THEY_ARE = ("bool", "int2", "int4", "int8", "float8", "text", "varchar", "bytea")
_TIMES = ("date", "timestamp", "timestamptz")
_BIGINT_DIGITS = 18
_BATCH_BYTES = 1 << 22


class Postgres(Database):
    driver = "adbc_driver_postgresql"

    def __init__(self, address: str) -> None:
        """`address` is the URL after its `://`."""
        if not re.fullmatch(_WELL_FORMED, address):
            raise WtydError(
                "The URL is not of the form postgresql://USER:***@HOST:PORT/DATABASE. Percent-encode any space "
                "and any of @ / % & = in its parts, as in %40 for @, or give the password in PGPASSWORD."
            )
        self._url = f"postgresql://{address}"
        self.name = masked_url(self._url)

    def _address(self, writing: bool) -> AbstractContextManager[str]:
        return nullcontext(self._url)

    def _begin(self, cursor: Cursor, writing: bool) -> None:
        run(cursor, "BEGIN" if writing else "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")

    def table_name(self, typed: str) -> TableName:
        """`schema.table`, where a part with a dot of its own is in double quotes."""
        if not (parts := re.fullmatch(rf"(?:({_NAME})\.)?({_NAME})", typed)):
            return TableName(None, typed)
        return TableName(parts[1] and _unquoted(parts[1]), _unquoted(parts[2]))

    def tables(self, cursor: Cursor) -> list[str]:
        name = "CASE WHEN pg_table_is_visible(c.oid) THEN c.relname::text ELSE n.nspname || '.' || c.relname END"
        own = "NOT c.relispartition AND n.nspname !~ '^(pg_|information_schema$)'"
        return [name for (name,) in fetch(cursor, f"SELECT {name} FROM {_RELATIONS} AND {own} ORDER BY 1")]

    def find(self, cursor: Cursor, table: TableName) -> TableName | None:
        query = f"SELECT n.nspname::text, c.relname::text FROM {_RELATIONS} AND c.oid = to_regclass($1)"
        return next((TableName(*row) for row in fetch(cursor, query, [table.sql])), None)

    def declared_types(self, cursor: Cursor, table: TableName) -> dict[str, str]:
        query = (
            "SELECT attname::text, replace(format_type(atttypid, NULL), 'character varying', 'text') FROM pg_attribute "
            "WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum"
        )
        return dict(fetch(cursor, query, [table.sql]))

    def type_for(self, kind: pa.DataType) -> str:
        if pa.types.is_timestamp(kind):
            return f"timestamp {'with' if kind.tz else 'without'} time zone"
        names = {"int64": "bigint", "double": "double precision", "bool": "boolean", "date32[day]": "date"}
        return names.get(str(kind), "text")

    def batches(self, cursor: Cursor, query: str) -> Iterator[pa.RecordBatch]:
        """A `timestamptz` is on the clock of the connection's time zone, as PostgreSQL itself would show it."""
        ((zone,),) = fetch(cursor, "SELECT current_setting('TimeZone')")
        zone = zone if zone[0].isalpha() and is_zone(zone) else "UTC"  # POSIX counts an offset the other way round
        schema = cursor.adbc_execute_schema(f"SELECT * FROM {enclosed(query)} AS wtyd_rows")
        rows = numbered(query, len(schema))
        cells, floats = [], []
        for place, field in enumerate(schema):
            column, kind = f"c{place}", field.metadata[b"POSTGRESQL:type"].decode()
            if kind in ("numeric", "money"):
                column = f"NULLIF({column}::numeric, 'NaN')"
                kind = _numeric_type(cursor, rows, column, int(field.metadata.get(b"POSTGRESQL:typmod", -1)))
                if kind == "float8":  # as the server's own text, which takes half as long as the driver's decoding
                    floats.append(place)
                    kind = "text"
                cells.append(f"{column}::{kind}")
            else:
                cells.append(_plain(column, kind))
        cursor.adbc_statement.set_options(**{"adbc.postgresql.batch_size_hint_bytes": str(_BATCH_BYTES)})
        for batch in stream(cursor, f"{rows} SELECT {', '.join(cells)} FROM wtyd_rows"):
            columns = [c.cast(pa.float64()) if at in floats else c for at, c in enumerate(batch.columns)]
            yield in_zone(pa.record_batch(columns, names=schema.names), zone)

    def clear(self, cursor: Cursor, table: TableName) -> None:
        run(cursor, f"TRUNCATE {table.sql}")  # DELETE would cascade to the tables that refer to this one


def _unquoted(part: str) -> str:
    return part[1:-1].replace('""', '"') if part.startswith('"') else part


def _plain(column: str, kind: str) -> str:
    """SQL for the column in a type that arrives unchanged."""
    if kind in _TIMES:
        return f"CASE WHEN isfinite({column}) THEN {column} END"  # `infinity` would overflow
    if kind == "float4":
        return f"{column}::text::float8"  # 1.1, and not 1.10000002
    return column if kind in _AS_THEY_ARE else f"{column}::text"


def _numeric_type(cursor: Cursor, rows: str, column: str, modifier: int) -> str:
    """Whole numbers may be ids, so they never become floats. `modifier` packs any declared precision and scale."""
    if modifier >= 0:
        precision, scale = divmod(modifier - 4, 1 << 16)
        if 0 < scale <= precision:
            return "float8"
        if scale == 0 and precision <= _BIGINT_DIGITS:
            return "int8"
    has_fraction = f"{column} <> trunc({column})"
    is_large = f"abs({column}) >= {2**63}"
    unfit = fetch(cursor, f"{rows} SELECT {has_fraction} FROM wtyd_rows WHERE {has_fraction} OR {is_large} LIMIT 1")
    if not unfit:
        return "int8"
    return "float8" if unfit[0][0] else "text"
