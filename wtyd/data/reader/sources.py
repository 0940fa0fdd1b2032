"""Opening a source as a table, by its content and not by its name."""

import os
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from wtyd.data.reader.parquet import ParquetTable, data_files, is_parquet
from wtyd.data.reader.table import IsHeader, MemoryTable, Table
from wtyd.data.reader.text import TextTable
from wtyd.data.reader.workbook import SheetTable, is_workbook
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.errors import WtydError

MAX_COLUMNS = 20_000

Source: TypeAlias = Path | pd.DataFrame | pa.Table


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


def log_files(source: Any) -> list[Path]:
    """Every file that a path, a folder, a pattern or a list of them stands for."""
    source = as_source(source)
    parts = source if isinstance(source, tuple) else [source]
    return [file for part in parts if isinstance(part, Path) for file in data_files(part)]


def as_source(source: Any) -> Source:
    if isinstance(source, str | os.PathLike):
        return existing_path(source)
    if isinstance(source, pd.DataFrame | pa.Table):
        return source
    if hasattr(source, "__arrow_c_stream__") and not isinstance(source, pd.Series | pa.ChunkedArray):
        return pa.table(source)
    raise WtydError(f"Cannot read a {type(source).__name__}. Give a path, a DataFrame or an Arrow table.")


def open_table(source: Source, scratch: Path, settings: LogSettings, is_header: IsHeader, reading: Reading) -> Table:
    """`scratch` is a path that the table may use for as long as it is read."""
    table: Table
    if not isinstance(source, Path):
        table = MemoryTable(source, "the DataFrame" if isinstance(source, pd.DataFrame) else "the table")
    elif source.is_dir() or is_parquet(source):
        table = ParquetTable(source)
    elif is_workbook(source):
        table = SheetTable(source, settings, is_header, reading)
    else:
        table = TextTable(source, scratch, settings, is_header, reading)
    if len(table.columns) > MAX_COLUMNS:
        raise WtydError(f"Found over {MAX_COLUMNS:,} columns in {table.name}. Export one order a row.")
    return table
