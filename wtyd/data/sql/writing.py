"""Tables out to a database: in one transaction, so that a failure leaves the old table whole."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager

import pyarrow as pa

from wtyd.data.export import Write
from wtyd.data.sql.database import Cursor, Database, TableName, quoted, run
from wtyd.errors import WtydError


@contextmanager
def database_writer(database: Database, name: str, replace: bool = False) -> Iterator[Write]:
    """Yield a function that takes the table's new rows, a block at a time.

    A table with the same columns is emptied and filled. One with other columns is dropped only with `replace`.
    """
    database.check_writable()  # before the long work
    with ExitStack() as stack:
        sending: Future[None] | None = None
        target: _Target | None = None

        def write(rows: pa.Table) -> None:
            nonlocal sending, target
            rows = _in_plain_types(rows)
            if target is None:  # no lock is taken while the log is read, which may be from the same database
                target = _Target(database, stack.enter_context(database.transaction(writing=True)), name)
                target.empty(rows.schema, replace)
                stack.enter_context(sender)
            if sending:
                sending.result()
            sending = sender.submit(target.append, rows)  # while the next block is computed

        sender = ThreadPoolExecutor(1)
        yield write
        if sending:
            sending.result()


class _Target:
    def __init__(self, database: Database, cursor: Cursor, name: str) -> None:
        self._database, self._cursor, self._name = database, cursor, name
        self._table: TableName = database.table_name(name)
        self._order: list[str] = []

    def empty(self, schema: pa.Schema, replace: bool) -> None:
        """Leave a table without rows, whose columns hold those of `schema` unchanged."""
        database, cursor = self._database, self._cursor
        wanted = {field.name: database.type_for(field.type) for field in schema}
        with self._explaining():
            if found := database.find(cursor, self._table):
                self._table, held = found, database.declared_types(cursor, found)
                if held == wanted:
                    database.clear(cursor, found)
                    self._order = list(held)
                    return
                if not replace:
                    raise WtydError(
                        f"The table {self._name!r} of {database.name} has another shape: {_difference(held, wanted)}. "
                        "Choose another --table, or add --replace to drop it."
                    )
                run(cursor, f"DROP TABLE {found.sql}")
            columns = ", ".join(f"{quoted(column)} {kind}" for column, kind in wanted.items())
            run(cursor, f"CREATE TABLE {self._table.sql} ({columns})")
            self._order = list(wanted)

    def append(self, rows: pa.Table) -> None:
        with self._explaining():
            self._database.append(self._cursor, self._table, rows.select(self._order))

    def _explaining(self) -> AbstractContextManager[None]:
        return self._database.explaining(f"write {self._name!r} to", "Nothing was changed. Mend that, and run again.")


def _difference(held: dict[str, str], wanted: dict[str, str]) -> str:
    if missing := [column for column in wanted if column not in held]:
        return f"it lacks the column {missing[0]!r}"
    if spare := [column for column in held if column not in wanted]:
        return f"it has a further column, {spare[0]!r}"
    column = next(column for column in wanted if held[column] != wanted[column])
    return f"its {column!r} is {held[column]}, and not {wanted[column]}"


def _in_plain_types(rows: pa.Table) -> pa.Table:
    """Only those that `Database.type_for` names, since a driver sends the bytes of whatever it is given."""

    def plain(kind: pa.DataType) -> pa.DataType:
        if pa.types.is_integer(kind):
            return pa.int64()
        if pa.types.is_floating(kind):
            return pa.float64()
        if pa.types.is_timestamp(kind):
            return pa.timestamp("us", kind.tz)
        return kind if kind in (pa.bool_(), pa.date32()) else pa.string()

    return rows.cast(pa.schema([(field.name, plain(field.type)) for field in rows.schema]))
