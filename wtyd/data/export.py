"""Tables out: streamed to CSV or Parquet, whole or not at all."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from wtyd.atomic import atomic_path
from wtyd.errors import WtydError
from wtyd.terminal import ReaderLeft, discard, printable

Write = Callable[[pa.Table], None]

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NEGATIVE_NUMBER = r"^-\d+(\.\d+)?$"


@contextmanager
def table_writer(path: str | os.PathLike[str] | None) -> Iterator[Write]:
    """Yield a function that appends a table to a .csv or .parquet file, or to CSV on stdout for None."""
    if path is None:
        yield _csv_writer(_to_stdout)
        return
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise WtydError(f"Cannot tell what format to write {path} in. End its name with .csv or .parquet.")
    with atomic_path(path) as scratch, ExitStack() as stack:
        sink = stack.enter_context(scratch.open("wb"))
        append = _csv_writer(sink.write) if suffix == ".csv" else _parquet_writer(sink, stack)

        def write(table: pa.Table) -> None:
            append(table)
            _write_behind(sink)

        yield write


def _write_behind(file: BinaryIO) -> None:
    """Send what has been written on its way to the disk, so that the next block reuses its place in the system's cache.

    Finding fresh memory for a large table can take several times as long as writing it.
    """
    if hasattr(os, "posix_fadvise"):
        file.flush()
        with suppress(OSError):  # it is only advice
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _to_stdout(data: bytes) -> None:
    """As UTF-8, whatever the locale."""
    if sys.stdout.isatty():
        data = printable(data.decode()).encode()
    if not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(data.decode())
        return
    sys.stdout.flush()
    rest = memoryview(data)
    try:
        while rest:  # an unbuffered stream takes what fits, and raises its error only at the next write
            if not (written := sys.stdout.buffer.write(rest)):
                time.sleep(0.01)  # a full pipe that does not block
            rest = rest[written or 0 :]
        sys.stdout.buffer.flush()
    except OSError as error:
        discard(sys.stdout)
        if isinstance(error, BrokenPipeError):
            raise ReaderLeft from error
        raise WtydError(
            f"Cannot write the whole table to the standard output: {error.strerror}. What it holds is cut short. "
            "Free some space, or write elsewhere with -o FILE."
        ) from error


def _csv_writer(emit: Callable[[bytes], object]) -> Write:
    first = True

    def write(table: pa.Table) -> None:
        nonlocal first
        table = pa.table([_as_inert_text(as_dates(column)) for column in table.columns], names=table.column_names)
        buffer = pa.BufferOutputStream()
        if first:  # Arrow would quote every name
            names = _as_inert_text(pa.array(table.column_names)).to_pylist()
            quoted = (name if name.isidentifier() else '"' + name.replace('"', '""') + '"' for name in names)
            buffer.write(f"{','.join(quoted)}\n".encode())
            first = False
        pyarrow.csv.write_csv(table, buffer, pyarrow.csv.WriteOptions(include_header=False))
        emit(buffer.getvalue().to_pybytes())

    return write


def as_dates(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Leave out the time of day where it is always midnight."""
    if pa.types.is_timestamp(column.type) and pc.floor_temporal(column, unit="day").equals(column):
        return column.cast(pa.date32())
    return column


def _as_inert_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if column.type not in (pa.string(), pa.large_string(), pa.string_view()):
        return column
    column = column.cast(pa.string())
    formula = pc.and_not(pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _NEGATIVE_NUMBER))
    return pc.if_else(formula, pc.binary_join_element_wise("'", column, ""), column)


def _parquet_writer(sink: object, stack: ExitStack) -> Write:
    writer = None

    def write(table: pa.Table) -> None:
        nonlocal writer
        if writer is None:
            # Dictionaries, statistics and compression only cost time on floats that never repeat.
            others = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
            compression = {name: "snappy" if name in others else "none" for name in table.column_names}
            writer = stack.enter_context(
                pq.ParquetWriter(
                    sink,
                    table.schema,
                    use_dictionary=False,
                    write_statistics=others,
                    compression=compression,
                    write_batch_size=2**16,
                )
            )
        writer.write_table(table)

    return write
