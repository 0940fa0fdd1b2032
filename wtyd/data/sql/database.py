"""What SQLite and PostgreSQL have in common: connecting, quoting, and putting a failure in one line."""

import importlib
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from wtyd.errors import WtydError

Cursor: TypeAlias = Any  # of ADBC, which a plain install lacks

# What ADBC puts around the words of the database itself.
_WRAPPING = (
    r"^[A-Z_]+: |\[(libpq|SQLite)\] |(?i:failed to (connect|\w+ query)): |Execution error \[\w+\]: "
    r"|(?s:Failed to execute query '.*?': )|could not begin COPY: "
    r"|(ERROR|FATAL): +|\nLINE \d+:.*\n *\^|(?is:\squery( was)?:.*)|\.? ?SQLSTATE: \w+"
)
_LONGEST_CAUSE = 300  # characters


class TableName(NamedTuple):
    schema: str | None
    name: str

    @property
    def sql(self) -> str:
        return ".".join(quoted(part) for part in self if part is not None)


class Database(ABC):
    """The address of a database. It holds no connection, and its `name` holds no password."""

    name: str
    driver: str
    """The package of its ADBC driver."""

    def __repr__(self) -> str:
        return self.name

    @contextmanager
    def transaction(self, *, writing: bool = False) -> Iterator[Cursor]:
        """A connection with one view of the data. What is written through it is kept only if the block succeeds."""
        dbapi = self._dbapi()
        with self._address(writing) as address:
            with self.explaining("connect to", "Check the URL, and that the database is there and lets you in."):
                connection = dbapi.connect(address, autocommit=True)  # so that the statements below are in charge
            cursor = connection.cursor()
            try:
                with self.explaining("open", "Check the URL, and that the database is not locked."):
                    self._begin(cursor, writing)
                yield cursor
                if writing:
                    with self.explaining("commit to", "The table holds all of its old rows, or all of the new."):
                        run(cursor, "COMMIT")
            finally:
                for handle in (cursor, connection):  # closing rolls back what was not committed
                    with suppress(dbapi.Error):
                        handle.close()

    def check_writable(self) -> None:
        """Fail now if a transaction could not even begin."""
        with self.transaction():
            pass

    @contextmanager
    def explaining(self, verb: str, fix: str) -> Iterator[None]:
        """Put the driver's errors in one line. They are not chained, since they may quote the URL."""
        try:
            yield
        except (self._dbapi().Error, pa.ArrowException, OSError) as error:
            cause = " ".join(re.sub(_WRAPPING, "", str(error)).split())[:_LONGEST_CAUSE].rstrip(". ")
            raise WtydError(f"Cannot {verb} {self.name} ({cause}). {fix}") from None

    def _dbapi(self) -> ModuleType:
        try:
            return importlib.import_module(f"{self.driver}.dbapi")
        except ImportError:
            raise WtydError(
                f"{self.name} needs WTYD's extra `sql`, which is not installed. In WTYD's folder, run: "
                "pip install '.[sql]'"
            ) from None

    @abstractmethod
    def _address(self, writing: bool) -> AbstractContextManager[str]:
        """What the driver connects to."""

    @abstractmethod
    def _begin(self, cursor: Cursor, writing: bool) -> None: ...

    @abstractmethod
    def table_name(self, typed: str) -> TableName: ...

    @abstractmethod
    def tables(self, cursor: Cursor) -> list[str]:
        """The tables and views, as a user would type them."""

    @abstractmethod
    def find(self, cursor: Cursor, table: TableName) -> TableName | None:
        """The full name of a table or view, if there is one."""

    @abstractmethod
    def declared_types(self, cursor: Cursor, table: TableName) -> dict[str, str]:
        """The type of each column, spelled as `type_for` does if it is one of those."""

    @abstractmethod
    def type_for(self, kind: pa.DataType) -> str:
        """The type of the column that stores such values unchanged."""

    @abstractmethod
    def batches(self, cursor: Cursor, query: str) -> Iterator[pa.RecordBatch]:
        """The rows of a query, with one type for each column and no digit changed. There is at least one batch."""

    @abstractmethod
    def clear(self, cursor: Cursor, table: TableName) -> None:
        """Remove the rows, and keep the table's views, indexes and grants."""

    def append(self, cursor: Cursor, table: TableName, rows: pa.Table) -> None:
        cursor.adbc_ingest(table.name, rows, mode="append", db_schema_name=table.schema)

    def columns(self, cursor: Cursor, query: str) -> list[str]:
        cursor.execute(f"SELECT * FROM {enclosed(query)} AS wtyd_rows LIMIT 0")
        return list(cursor.fetch_arrow_table().column_names)


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def enclosed(query: str) -> str:
    """As a subquery. It may end with a semicolon or a comment."""
    return "(\n" + re.sub(r""";([\s;]|--[^\n'"]*+)*+$""", "", query) + "\n)"


def numbered(query: str, count: int) -> str:
    """A WITH clause for `wtyd_rows`, whose columns are c0, c1 and so on, since a query's own names may repeat."""
    return f"WITH wtyd_rows({', '.join(f'c{place}' for place in range(count))}) AS {enclosed(query)}"


def run(cursor: Cursor, statement: str) -> None:
    cursor.adbc_statement.set_sql_query(statement)
    cursor.adbc_statement.execute_update()


def fetch(cursor: Cursor, query: str, parameters: Sequence[str] | None = None) -> list[tuple[Any, ...]]:
    cursor.execute(query, parameters)
    return list(cursor.fetchall())


def stream(cursor: Cursor, query: str) -> Iterator[pa.RecordBatch]:
    """An empty batch comes first, so that a result without rows still has its types."""
    cursor.execute(query)
    reader = cursor.fetch_record_batch()
    yield pa.RecordBatch.from_pylist([], reader.schema)
    yield from reader
