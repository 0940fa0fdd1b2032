"""The table or the query of a database that holds the orders."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from wtyd.data.reader.columns import listing
from wtyd.data.reader.snapshot import Snapshot
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.data.sql.database import Cursor, Database, TableName
from wtyd.data.sql.sqlite import Sqlite
from wtyd.errors import WtydError

_OF_SCORES = {"customer_id", "p_alive", "horizon_days"}  # the columns that tell a table which `wtyd predict` wrote


def open_database(database: Database, scratch: Path, settings: LogSettings, reading: Reading) -> Snapshot:
    """The rows are fetched once, so all passes over them see the same ones."""
    fix = f"Check data.{'query' if settings.query else 'table'} and the connection, and run again."
    with database.transaction() as cursor, database.explaining("read", fix):
        if settings.query:
            # A model keeps no query. It may name customers, and opening a model file must run no one's SQL.
            name, query, reading.choices["by_query"] = f"the query on {database.name}", settings.query, True
        else:
            typed, table = _chosen_table(database, cursor, settings)
            name, query = f"the table {typed!r} of {database.name}", f"SELECT * FROM {table.sql}"
            reading.choices["table"] = typed
        columns = database.columns(cursor, query)
    reading.note(f"The rows are those of {name}.")

    def rows() -> Iterator[pa.RecordBatch]:
        with database.transaction() as cursor, database.explaining("read all the rows of", fix):
            if database.columns(cursor, query) != columns:
                raise WtydError(f"The columns of {name} changed while it was read. Run again.")
            for batch in database.batches(cursor, query):
                yield batch
        zones = {kind.tz for kind in batch.schema.types if getattr(kind, "tz", None)}
        if zones and not settings.timezone:
            reading.note(
                f"Times with a zone are on the database's clock, {zones.pop()}. For another, set data.timezone."
            )

    return Snapshot(name, columns, rows(), scratch)


def _chosen_table(database: Database, cursor: Cursor, settings: LogSettings) -> tuple[str, TableName]:
    """The one in the settings, or else the one that a model was trained on, or else an SQLite file's only one."""
    typed = settings.table or settings.remembered.get("table")
    if typed and (table := database.find(cursor, database.table_name(typed))):
        return typed, table
    if not typed and settings.remembered.get("by_query"):
        raise WtydError(
            "The model was trained on a query, which it does not keep. Set data.query again, or data.table."
        )
    names = database.tables(cursor)
    if isinstance(database, Sqlite) and not settings.table:
        logs = [name for name in names if not set(database.declared_types(cursor, TableName(None, name))) >= _OF_SCORES]
        if len(logs) == 1:
            return logs[0], TableName(None, logs[0])
    problem = (
        f"There is no table {typed!r} in {database.name}" if typed else f"Cannot tell what to read in {database.name}"
    )
    if not names:
        raise WtydError(f"{problem}, which has no tables. Check the URL.")
    raise WtydError(f"{problem}. Set data.table to one of {listing(names)}, or set data.query.")
