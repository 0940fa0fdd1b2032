"""Parquet files and folders of them."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from wtyd.data.reader.cells import plain
from wtyd.data.reader.table import BATCH_ROWS, PART, Table, counted
from wtyd.errors import WtydError

_PIECE = r"part[-.]|data_\d|\d{6,}_\d|0{5}|[0-9a-f-]{32}"


def data_files(path: Path) -> list[Path]:
    """A file, or a folder's files without the markers and checksums that Spark and its like leave."""
    if not path.is_dir():
        return [path]
    files = []
    for folder, folders, names in os.walk(path):
        folders[:] = [name for name in folders if name[0] not in "._"]
        files += [Path(folder, name) for name in names if name[0] not in "._"]
    return sorted(files)


def is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1" or file.suffix.lower() == ".parquet"


@contextmanager
def open_parquet(file: Path, dictionaries: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
    """Open a file so that large row groups are streamed, and damage becomes a plain message."""
    try:
        # Opened here, since pyarrow would expand ~ and take some names for addresses.
        with pa.OSFile(os.fsencode(file)) as source:
            yield pq.ParquetFile(
                source,
                read_dictionary=dictionaries or None,
                pre_buffer=False,
                page_checksum_verification=True,
                buffer_size=1 << 20,
                coerce_int96_timestamp_unit="us",
            )
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        cause = str(error).strip().splitlines()[0][:100]
        raise WtydError(f"Cannot read {file} as Parquet ({cause!r}). Write or copy it again.") from error


def is_cut_short(file: Path) -> bool:
    """Whether it begins as a Parquet file does, or with the zeros that a crash leaves, and cannot be opened."""
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        start = stream.read(4)
    if start.strip(b"\0") and not b"PAR1".startswith(start):
        return False
    with suppress(WtydError), open_parquet(file):
        return False
    return True


class ParquetTable(Table):
    typed = True

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._files = {file: _partition_keys(file.relative_to(path)) for file in data_files(path)}
        if not self._files:
            raise WtydError(f"The folder {path} is empty. Give a file, or a folder of Parquet files.")
        self._schemas = []
        for file, keys in self._files.items():
            if not is_parquet(file):
                raise WtydError(f"{file} is not Parquet. Give one file, or a folder of only Parquet files.")
            with open_parquet(file) as parquet:
                self._schemas.append(dict.fromkeys(keys, pa.string()) | _types(parquet))
        self.columns = list(dict.fromkeys(name for schema in self._schemas for name in schema))
        # The pieces of one data set, as Spark and its like name them, cannot overlap as separate exports can.
        if len(self._files) > 1 and not any(keys or re.match(_PIECE, f.name) for f, keys in self._files.items()):
            self.parts = list(map(str, self._files))

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        wanted = [(None, pa.int32()) if c == PART else (self.columns[c], self._type(c, limit)) for c in columns]
        for number, (file, keys) in enumerate(self._files.items()):
            constants: dict[str | None, object] = {None: str(number)}
            constants.update(keys.items())
            with open_parquet(file) as parquet:
                held = [name for name, kind in dict(wanted).items() if name in parquet.schema_arrow.names and kind]
                for batch in parquet.iter_batches(
                    min(BATCH_ROWS, limit or BATCH_ROWS), columns=held, use_threads=not limit
                ):
                    yield [
                        plain(batch[name]).cast(kind, safe=not pa.types.is_temporal(kind))
                        if name in held
                        else pa.repeat(
                            pa.scalar(constants.get(name), pa.string()).cast(kind or pa.string()), len(batch)
                        )
                        for name, kind in wanted
                    ]

    def has_negatives(self, column: int) -> bool:
        """Most writers note each column's least value, which saves a pass."""
        name, least = self.columns[column], []
        for file in self._files:
            with open_parquet(file) as parquet:
                places = [place for place, leaf in enumerate(parquet.schema) if leaf.path == name]
                groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
                noted = [group.column(place).statistics for group in groups for place in places]
                least += [each and each.min for each in noted] or [None]
        return not all(isinstance(each, int | float) and each >= 0 for each in least) and super().has_negatives(column)

    def value_counts(self, column: int) -> Counter[str | None]:
        name = self.columns[column]
        if len(self._files) > 1 or self._common_type(name) != pa.string():
            return super().value_counts(column)
        with open_parquet(next(iter(self._files)), [name]) as parquet:  # as stored, which is five times as fast
            return counted(batch[0] for batch in parquet.iter_batches(BATCH_ROWS, columns=[name], use_threads=False))

    def _type(self, column: int, limit: int | None) -> pa.DataType | None:
        """None for a column that a first look may take for empty, since it cannot be read and may not be needed."""
        name = self.columns[column]
        if limit is None:
            return self._common_type(name)
        with suppress(WtydError, pa.ArrowException):
            return None if pa.types.is_nested(kind := self._common_type(name)) else kind
        return None

    def _common_type(self, name: str) -> pa.DataType:
        kinds = {schema[name] for schema in self._schemas if name in schema} - {pa.null()} or {pa.null()}
        kinds = {plain(pa.nulls(0, kind)).type for kind in kinds}
        try:
            schemas = [pa.schema({name: kind}) for kind in kinds]
            return pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            found = " and ".join(sorted(map(str, kinds)))
            raise WtydError(f"The files of {self.name} hold {name!r} as {found}. Write one type.") from None


def _types(parquet: pq.ParquetFile) -> dict[str, pa.DataType]:
    """Spark's INT96 timestamps are in UTC, though Arrow gives them no zone."""
    types = dict(zip(parquet.schema_arrow.names, parquet.schema_arrow.types, strict=True))
    int96 = [column.path for column in parquet.schema if column.physical_type == "INT96" and column.path in types]
    return types | {name: pa.timestamp("us", types[name].tz or "UTC") for name in int96}


def _partition_keys(relative: Path) -> dict[str, str | None]:
    """The columns that folder names such as `date=2020-01-01` stand for."""
    pairs = (map(unquote, folder.split("=", 1)) for folder in relative.parent.parts if "=" in folder)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
