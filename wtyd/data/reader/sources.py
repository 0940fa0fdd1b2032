"""Opening a source as a table, by its content and not by its name."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from wtyd.data.reader import columns
from wtyd.data.reader.database import open_database
from wtyd.data.reader.decoding import extracted, unpacked
from wtyd.data.reader.joined import JoinedTable
from wtyd.data.reader.parquet import ParquetTable, data_files, is_parquet
from wtyd.data.reader.records import JsonTable, is_json
from wtyd.data.reader.snapshot import Snapshot
from wtyd.data.reader.table import MAX_COLUMNS, IsHeader, MemoryTable, Table
from wtyd.data.reader.text import TextTable
from wtyd.data.reader.workbook import is_workbook, open_sheets
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.data.sql.database import Database
from wtyd.data.sql.sqlite import Sqlite, is_sqlite
from wtyd.data.sql.urls import database_at
from wtyd.errors import WtydError
from wtyd.passwords import is_url

Single: TypeAlias = Path | pd.DataFrame | pa.Table | Database | Snapshot
Source: TypeAlias = Single | tuple[Single, ...]

_DATA_FILE = r"(?i)(?!~\$).*\.(csv|tsv|jsonl?|ndjson|xls[xmb]?|ods|parquet|gz|bz2|xz|zip)"
_DATABASE = rb"(?s)SQLite format 3\0|.{8}DUCK.\0|PGDMP|.{4}Standard (Jet|ACE) DB"
_SQL = rb"(?im)^(CREATE TABLE [^,;\n]+\(|INSERT INTO [^;\n]+VALUES\b)"
_NOT_SALES = r"refunds?|returns|cancell?(ed|ations)|voids|voided|failed|chargebacks|pledges|abandoned"


def existing_path(given: str | os.PathLike[str]) -> Path:
    path = Path(given)
    try:
        path = path.expanduser() if path.parts[:1] == ("~",) else path
        found = bool(os.fspath(given)) and path.exists()
    except OSError:  # too long a name, or a folder that may not be entered
        found = False
    if not found:
        raise WtydError(f"There is no file or folder {os.fspath(given)[:300]!r}. Check the path.")
    if not (path.is_file() or path.is_dir()):
        raise WtydError(f"{path} is a pipe or a device, which cannot be read twice. Save it to a file.")
    return path


def as_source(source: Any) -> Source:
    if is_url(source):
        return database_at(source)
    if isinstance(source, str | os.PathLike):
        text = os.path.expanduser(source)  # noqa: PTH111
        if re.search(r"[*?[]", text) and not os.path.lexists(text) and (found := glob.glob(text, recursive=True)):  # noqa: PTH207
            return as_source(sorted(found))
        path = existing_path(source)
        return Sqlite(path) if is_sqlite(path) else path
    if isinstance(source, pd.DataFrame | pa.Table | Database):
        return source
    if is_spark_frame(source):  # which Arrow would collect whole
        raise WtydError(
            "Only wtyd.fit and model.predict take a Spark DataFrame, and only by itself. Write it as Parquet and give "
            "that, or collect some customers' orders with toArrow()."
        )
    if hasattr(source, "__arrow_c_stream__") and not isinstance(source, pd.Series | pa.ChunkedArray):
        return pa.table(source)
    if isinstance(source, list | tuple) and source and not isinstance(source[0], int | float | dict | list | tuple):
        parts = tuple(part for each in source for part in singles(as_source(each)))
        return parts if len(parts) > 1 else parts[0]
    raise WtydError(f"Cannot read a {type(source).__name__}. Give a path, a DataFrame, an Arrow table, or several.")


def is_spark_frame(source: object) -> bool:
    """Told without importing pyspark, which a plain install lacks."""
    kinds = type(source).__mro__
    return any(kind.__module__.startswith("pyspark.sql.") and kind.__name__ == "DataFrame" for kind in kinds)


def singles(source: Source) -> tuple[Single, ...]:
    return source if isinstance(source, tuple) else (source,)


def log_files(source: Any) -> list[Path]:
    """Every file that a path, a folder, a pattern or a list of them stands for."""
    return [file for part in singles(as_source(source)) if isinstance(part, Path) for file in data_files(part)]


def open_table(source: Source, scratch: Path, settings: LogSettings, is_header: IsHeader, reading: Reading) -> Table:
    """`scratch` starts the paths that the table may use for as long as it is read."""
    if (settings.table or settings.query) and not any(isinstance(each, Database) for each in singles(source)):
        setting = "data.table" if settings.table else "data.query"
        raise WtydError(f"{setting} is for a database, and the log is not one. Remove it, or give the database's URL.")
    opener = _Opener(scratch, settings, is_header, reading)
    tables = [table for single in singles(source) for table in opener.open(single)]
    if isinstance(source, tuple):
        name = f"the {len(source)} logs"
    else:
        name = str(source) if isinstance(source, Path) else tables[0].name
    for table in tables:
        if len(table.columns) > MAX_COLUMNS:
            raise WtydError(f"Found over {MAX_COLUMNS:,} columns in {table.name}. Export one order a row.")
        if not opener.alike(table, tables[0]):
            raise WtydError(
                f"{table.name} has the columns {columns.listing(table.columns)}, unlike {tables[0].name}. "
                "Give files of one layout, by name or by a pattern such as orders*.csv."
            )
    if len(tables) == 1:
        return tables[0]
    short = [re.split(r"[/\\]|, sheet ", table.name)[-1].strip("'") for table in tables]
    reading.note(f"Read {len(tables)} tables as one: {columns.listing(short)}.")
    return JoinedTable(tables, name)


class _Opener:
    def __init__(self, scratch: Path, settings: LogSettings, is_header: IsHeader, reading: Reading) -> None:
        self._scratch, self._settings, self._is_header, self._reading = scratch, settings, is_header, reading
        self._opened = 0

    def open(self, source: Single, *, packed: bool = False) -> list[Table]:
        self._opened += 1
        settings, scratch = self._settings, self._scratch.with_name(f"{self._scratch.name}{self._opened}")
        if isinstance(source, Snapshot):
            return [source]
        if isinstance(source, Database):
            return [open_database(source, scratch, settings, self._reading)]
        if not isinstance(source, Path):
            return [MemoryTable(source, "the DataFrame" if isinstance(source, pd.DataFrame) else "the table")]
        if source.is_dir():
            return self._folder(source, packed)
        if is_parquet(source):
            return [ParquetTable(source)]
        if is_workbook(source):
            return self._sheets(source)
        if not packed and extracted(source, scratch):
            return self._archive(source, scratch)
        _refuse_database(source)
        if is_json(source):
            return [JsonTable(source, scratch, settings)]
        return [TextTable(source, scratch, settings, self._is_header, self._reading)]

    def alike(self, table: Table, first: Table) -> bool:
        """Whether two tables have one layout, but for the order of their columns and for some unused ones."""
        own, other = (set(map(columns.simplify, each.columns)) for each in (table, first))
        if own == other:
            return True
        roles = (columns.likely_roles(each.columns, self._settings) for each in (table, first))
        return next(roles) == next(roles) and 2 * len(own & other) > min(len(own), len(other))

    def _sheets(self, path: Path) -> list[Table]:
        """The first sheet with a known header, and those like it."""
        sheets = open_sheets(path, self._settings, self._is_header)
        sheets = {name: sheet for name, sheet in sheets.items() if self._is_header(sheet.columns)} or sheets
        names = _sales(list(sheets))
        names = [name for name in names if self.alike(sheets[name], sheets[names[0]])]
        if others := [name for name in sheets if name not in names]:
            read = f"sheet{'s' * (len(names) > 1)} {columns.listing(names)}"
            self._reading.caution(f"Read only the {read}, not {columns.listing(others)}. To choose, set data.sheet.")
        self._reading.counts["title_rows"] += sum(sheets[name].titles for name in names)
        return [sheets[name] for name in names]

    def _archive(self, path: Path, folder: Path) -> list[Table]:
        try:
            tables = self._folder(folder, packed=True)
        except WtydError as error:
            raise WtydError(str(error).replace(str(folder), str(path))) from None
        for table in tables:
            table.name = table.name.replace(str(folder), str(path))
        return tables

    def _folder(self, folder: Path, packed: bool) -> list[Table]:
        """The logs in a folder. Its other files, such as notes or a list of products, are named in a warning."""
        files = data_files(folder)
        if all(map(is_parquet, files)):
            return [ParquetTable(folder)]
        table, outer = self._settings.customer_table, self._reading
        beside = [file.resolve() for file in log_files(table)] if table is not None else []
        names = {str(file.relative_to(folder)): file for file in files if file.resolve() not in beside}
        found: dict[str, tuple[list[Table], Reading]] = {}
        for name in _sales(list(names)):
            self._reading = Reading()  # what is said of a file counts only if the file is used
            try:
                found[name] = self.open(names[name], packed=packed), self._reading
            except WtydError:
                if re.fullmatch(_DATA_FILE, names[name].name) and names[name].stat().st_size > 4:
                    raise
        self._reading = outer
        logs = [name for name in found if self._is_header(found[name][0][0].columns)]
        logs = logs or [name for name in found if re.fullmatch(_DATA_FILE, names[name].name)] or list(found)
        if not logs:
            raise WtydError(f"There is no table in {folder}. Give a file with a row for each order.")
        if skipped := [name for name in names if name not in logs]:
            outer.caution(
                f"Skipped {columns.listing(skipped)}: no orders seem to be there. If they are, name the files."
            )
        for name in logs:
            outer.absorb(found[name][1])
        return [table for name in logs for table in found[name][0]]


def _refuse_database(path: Path) -> None:
    with unpacked(path) as stream:
        head = stream.read(1 << 14)
    if re.match(_DATABASE, head) or re.search(_SQL, head):
        raise WtydError(
            f"{path} is a database or an SQL dump. Export its table of orders as CSV or Parquet. "
            "Only an SQLite file that is given by itself, or the URL of a PostgreSQL database, is read as it is."
        )


def _sales(names: Sequence[str]) -> list[str]:
    """Without a sheet or file of refunds and the like, which often has the header of the orders."""
    kept = [
        name for name in names if not columns.mentions(name, _NOT_SALES) or columns.mentions(name, "with|incl.*|and")
    ]
    return kept or list(names)
