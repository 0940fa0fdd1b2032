"""Spreadsheets: xlsx, and the other formats that calamine reads."""

import fnmatch
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from wtyd.data.reader.cells import plain
from wtyd.data.reader.columns import listing, named
from wtyd.data.reader.table import (
    HEADER_ROWS,
    IsHeader,
    Table,
    find_header,
    first_full_row,
    from_objects,
    numbered,
    row_of,
    spell,
)
from wtyd.data.settings import LogSettings
from wtyd.errors import WtydError

MAX_UNPACKED_BYTES = 2 << 30
MAX_CELLS = 100_000_000  # calamine's own limit
MAX_SPARSE_CELLS = 20_000_000  # for a sheet that is nearly all empty; each takes 40 bytes of memory

_QUICK_TO_SCAN = 1 << 22  # bytes
_FILLED_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')
_XLS = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        magic = file.read(4)
    try:
        with zipfile.ZipFile(path) as archive:
            return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))
    except zipfile.BadZipFile:
        return magic == _XLS


def open_sheets(path: Path, settings: LogSettings, is_header: IsHeader) -> dict[str, "SheetTable"]:
    """The sheet that `data.sheet` names, else all with cells."""
    sheets = _read_sheets(path, settings.sheet)
    return {name: SheetTable(f"{path}, sheet {name!r}", rows, settings, is_header) for name, rows in sheets.items()}


class SheetTable(Table):
    typed = False

    def __init__(self, name: str, rows: list[list[Any]], settings: LogSettings, is_header: IsHeader) -> None:
        head = [list(map(spell, row)) for row in rows[:HEADER_ROWS]]
        header = find_header(head, is_header) if settings.header else None
        top = first_full_row(head) if header is None else header
        self.name, self.titles = name, sum(map(any, head[:top]))
        self.columns = head[top] if settings.header else numbered(len(head[top]))
        self._skip = top + settings.header
        self._rows = rows[self._skip :]

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        if self._rows:
            cells = ([None if row[column] == "" else row[column] for row in self._rows[:limit]] for column in columns)
            yield [plain(from_objects(column)) for column in cells]

    def locate(self, column: int, value: object) -> str:
        return f"row {self._skip + row_of(self, column, value):,}"


def _refuse_huge(path: Path) -> None:
    """A sheet is loaded as one rectangle, so a stray cell in its far corner would exhaust memory."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if sum(file.file_size for file in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise WtydError(f"{path} unpacks to over 2 GB, too much for a workbook. Save it as CSV.")
        for name in fnmatch.filter(archive.namelist(), "xl/worksheets/*.xml"):
            size = archive.getinfo(name).file_size
            most = min(MAX_CELLS, max(MAX_SPARSE_CELLS, size))  # a filled cell takes some 30 bytes
            with archive.open(name) as sheet:
                stated = re.findall(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', sheet.read(4096))
                if stated and _corner(stated)[1] <= most and size > _QUICK_TO_SCAN:
                    continue
                sheet.seek(0)  # the stated size may be missing or wrong, or count cells that only have a format
                corners = [_corner(_FILLED_CELL.findall(chunk)) for chunk in iter(lambda: sheet.read(1 << 22), b"")]
            corner, cells = _corner([place for place, _ in corners])
            if cells > most:
                raise WtydError(
                    f"A sheet of {path} reaches cell {b''.join(corner).decode()}. Trim it, or save it as CSV."
                )


def _corner(places: list[tuple[bytes, bytes]]) -> tuple[tuple[bytes, bytes], int]:
    """The last column and the last row among cells such as (b"CQ", b"7"), and the number of cells up to there."""
    letters, digits = (
        max(set(each), key=lambda text: (len(text), text)) for each in zip((b"A", b"1"), *places, strict=True)
    )
    return (letters, digits), int(digits) * sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))


def _read_sheets(path: Path, wanted: str | None) -> dict[str, list[list[Any]]]:
    try:
        _refuse_huge(path)
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        names = workbook.sheet_names
        if wanted is not None and not named(names, wanted):
            raise WtydError(f"No sheet {wanted!r} in {path}. Set data.sheet to one of {listing(names)}.")
        names = names if wanted is None else [names[named(names, wanted)[0]]]
        sheets = {name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise WtydError(f"Cannot read {path} as a workbook ({str(error)!r}). Save it again, or as CSV.") from error
    if not any(sheets.values()):
        raise WtydError(f"{path} is empty. Give a file with a row for each order.")
    return {name: rows for name, rows in sheets.items() if rows}
