"""Delimited text: CSV and its relatives."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from wtyd.data.reader.decoding import as_utf8
from wtyd.data.reader.table import HEADER_ROWS, IsHeader, Table, find_header, first_full_row, numbered
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.errors import WtydError

_DELIMITERS = ",;\t| "
_BLOCK_BYTES = 4 << 20
_SEARCHED_LINES = 10_000  # for a header that is too far down, so that the message can say so


class TextTable(Table):
    """Arrow reads for as long as every line is one full row; Python's slower, laxer reader takes the rest."""

    typed = False

    def __init__(self, path: Path, copy: Path, settings: LogSettings, is_header: IsHeader, reading: Reading) -> None:
        self.name, self._path = str(path), copy
        self._lines = as_utf8(path, copy, settings.encoding, reading)
        heads = {delimiter: self._head(delimiter) for delimiter in settings.delimiter or _DELIMITERS}
        rows = {delimiter: [row for _, row in head] for delimiter, head in heads.items()}
        if not any(map(any, itertools.chain(*rows.values()))):
            raise WtydError(f"{path} is empty. Give a file with a row for each order.")
        headers = {d: find_header(rows[d], is_header) if settings.header else None for d in rows}
        # A delimiter that splits most rows alike, then one that reveals a known header; spaces come last.
        self._delimiter = max(
            rows, key=lambda d: (_is_table(rows[d]) and d != " ", headers[d] is not None, _evenness(rows[d]))
        )
        head, header = heads[self._delimiter], headers[self._delimiter]
        if header is None and settings.header:
            self._refuse_late_header(list(rows), is_header)
        top = first_full_row(rows[self._delimiter]) if header is None else header
        if settings.header:
            self._skip, self.columns = head[top]
        else:
            self._skip = head[top - 1][0] if top else 0
            self.columns = numbered(max(len(row) for _, row in head[top:]))
        reading.counts["title_rows"] += sum(any(row) for _, row in head[:top])

    def _refuse_late_header(self, delimiters: list[str], is_header: IsHeader) -> None:
        with self._path.open(encoding="utf-8") as file:
            lines = enumerate(itertools.islice(file, HEADER_ROWS, _SEARCHED_LINES), HEADER_ROWS + 1)
            for number, line in lines:
                if not re.search(r"\d\d", line) and any(is_header(line.split(each)) for each in delimiters):
                    raise WtydError(
                        f"The header of {self.name} is on line {number:,}, and at most {HEADER_ROWS - 1} rows may "
                        "stand above it. Delete them."
                    )

    def _head(self, delimiter: str) -> list[tuple[int, list[str]]]:
        """The first rows, each with the number of its last line."""
        with self._path.open(encoding="utf-8") as file:
            reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
            head = []
            try:
                for row in itertools.islice(reader, 2 * HEADER_ROWS):
                    head.append((reader.line_num, [cell.strip() for cell in row]))
            except csv.Error:
                pass  # reported with its line if this delimiter is chosen
            return head

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        done, place = 0, self._start
        while place is not None and done < self._lines - self._skip:
            batch, place = self._block(columns, place, _BLOCK_BYTES // (4 if limit else 1))
            if batch:
                done += len(batch[0])
                yield batch
        rows = ([row[column] for column in columns] for _, row in self._rows(done)) if place is None else iter(())
        while lax := list(itertools.islice(rows, limit or 50_000)):
            yield [pc.utf8_trim_whitespace(pa.array(cells, pa.string())) for cells in zip(*lax, strict=True)]

    @cached_property
    def _start(self) -> int | None:
        """The first byte under the header; None if Arrow would misread the file."""
        with self._path.open("rb") as file:
            if self._delimiter == " " or f'{self._delimiter} "'.encode() in file.read(1 << 16):
                return None
            file.seek(0)
            return sum(map(len, itertools.islice(file, self._skip)))

    def _block(self, columns: Sequence[int], place: int, size: int) -> tuple[list[pa.Array], int | None]:
        """Some lines from the byte `place` on, and the place after them; nothing unless each is one full row.

        The bytes are read here, because Arrow's own reader goes on in a thread and may keep the file open.
        """
        with self._path.open("rb") as file:
            file.seek(place)
            data = file.read(size) + file.readline()
            for _ in range(100):  # to end on a line that opens no quote
                if data.count(b'"', data.rfind(b"\n", 0, -1) + 1) % 2 == 0:
                    break
                data += file.readline()
            else:
                return [], None
        names = numbered(len(self.columns))
        wanted = dict.fromkeys((names[column] for column in columns), pa.string())
        try:
            rows = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(include_columns=list(wanted), column_types=wanted, check_utf8=False),
            )
        except pa.ArrowInvalid:
            return [], None
        if b'"' in data and rows.num_rows != data.count(b"\n"):
            return [], None
        cells = {name: pc.utf8_trim_whitespace(rows[name].combine_chunks()) for name in wanted}
        return [cells[names[column]] for column in columns], place + len(data)

    def _rows(self, after: int = 0) -> Iterator[tuple[int, list[str]]]:
        """The rows under the header, padded to its width, each with the number of its first line."""
        width, line = len(self.columns), self._skip + after + 1
        source: list[str] = []

        def lines() -> Iterator[str]:
            with self._path.open(encoding="utf-8") as file:
                for text in itertools.islice(file, self._skip + after, None):
                    source.append(text)
                    yield text

        try:
            for row in csv.reader(lines(), delimiter=self._delimiter, skipinitialspace=True):
                if len(source) > 1:  # a stray quote would swallow the rows below it without a word
                    next(csv.reader(source, delimiter=self._delimiter, skipinitialspace=True, strict=True))
                if len(row) > width and "".join(row[width:]).strip():
                    raise WtydError(
                        f"{self.name}, line {line:,}, has {len(row)} cells where {width} are expected. "
                        f"Quote cells that hold {self._delimiter!r}, or set data.delimiter."
                    )
                yield line, row + [""] * (width - len(row))
                line += len(source)
                source.clear()
        except csv.Error:
            raise WtydError(
                f"{self.name}, line {line:,}, has an unclosed quote or a cell of over 128 KB. Correct it."
            ) from None

    def locate(self, column: int, value: object) -> str:
        return f"line {next((line for line, row in self._rows() if row[column].strip() == value), 0):,}"


def _evenness(rows: list[list[str]]) -> tuple[int, int]:
    """How many rows share the commonest width above one, and that width."""
    widths = [len(row) for row in rows if len(row) > 1]
    return max(((widths.count(width), width) for width in set(widths)), default=(0, 0))


def _is_table(rows: list[list[str]]) -> bool:
    return 2 * _evenness(rows)[0] >= sum(map(any, rows))
