"""From the bytes of a file, compressed or not and in any usual encoding, to UTF-8."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from wtyd.data.reading import Reading
from wtyd.errors import WtydError

MAX_LINE_BYTES = 1 << 20

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {  # UTF-32 first: its mark starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@contextmanager
def unpacked(path: Path, member: str | None = None) -> Iterator[IO[bytes]]:
    """The bytes of a file, or of the one file in a zip archive. `member` is preferred among several."""
    with _unpacking(path), path.open("rb") as file:
        head = file.peek(8)
        opener = next((opener for magic, opener in _OPENERS.items() if head.startswith(magic)), None)
        if head.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(file) as archive, archive.open(_member(archive, member, path)) as stream:
                yield stream
        else:
            yield opener(file) if opener else file


@contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error, NotImplementedError) as error:
        raise WtydError(f"Cannot unpack {path}: {error}. Copy or compress it again.") from error


def extracted(path: Path, folder: Path) -> bool:
    """Unpack a zip archive into `folder`, unless it is none or holds just one text, which can be streamed."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
    with _unpacking(path), zipfile.ZipFile(path) as archive:
        files = _members(archive, path)
        if len(files) < 2 and not any(re.search(r"(?i)\.(xls.?|ods|parquet|gz)$", f.filename) for f in files):
            return False
        archive.extractall(folder, files)
    return True


def _members(archive: zipfile.ZipFile, path: Path) -> list[zipfile.ZipInfo]:
    files = [f for f in archive.infolist() if not f.is_dir() and not Path(f.filename).name.startswith(".")]
    if any(file.flag_bits & 1 for file in files):
        raise WtydError(f"{path} needs a password. Unpack it and give what is inside.")
    return files


def _member(archive: zipfile.ZipFile, preferred: str | None, path: Path) -> zipfile.ZipInfo:
    files = _members(archive, path)
    files = [file for file in files if file.filename == preferred] or files
    if len(files) != 1:
        raise WtydError(f"{path} holds {len(files)} files. Unpack it and give the one with the orders.")
    return files[0]


def as_utf8(path: Path, copy: Path, encoding: str | None, reading: Reading) -> int:
    """Write the text of `path` to `copy` in UTF-8 with plain line ends, and return its number of lines."""
    with unpacked(path) as stream:
        marked = marked_encoding(stream.read(4096))
    attempts = [encoding] if encoding else [marked] if marked else ["utf-8", "cp1252"]
    for attempt in attempts:
        try:
            lines = _transcode(path, copy, attempt)
        except UnicodeError:
            if attempt == "utf-8" and len(attempts) > 1 and _is_mostly_utf8(path):
                break  # damaged or mixed: Windows-1252 would respell the sound ids
            continue
        if attempt != attempts[0]:
            reading.caution(f"{path.name} is not UTF-8, so it was read as Windows-1252. If not, set data.encoding.")
        return lines
    line = _first_undecodable(path, attempt)
    raise WtydError(f"{path}, line {line:,}, is not {attempt} text. Correct it, or set data.encoding.")


def marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    return None


def _transcode(path: Path, copy: Path, encoding: str) -> int:
    lines, open_line = 0, 0
    with unpacked(path) as stream, copy.open("wb") as sink, io.TextIOWrapper(stream, encoding) as text:
        while chunk := text.read(MAX_LINE_BYTES // 8):
            # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
            data = chunk.replace("\ufeff", "").replace("\x1a", "").encode()
            if b"\0" in data:
                line = lines + data.partition(b"\0")[0].count(b"\n") + 1
                raise WtydError(f"{path}, line {line:,}, has a zero byte, so is not text. Export it as CSV.")
            if open_line + len(data.partition(b"\n")[0]) > MAX_LINE_BYTES:
                raise WtydError(f"{path}, line {lines + 1:,}, is over 1 MB long. Export one order a line.")
            lines += data.count(b"\n")
            open_line = len(data.rpartition(b"\n")[2]) + (0 if b"\n" in data else open_line)
            sink.write(data)
        if open_line:
            sink.write(b"\n")
    return lines + bool(open_line)


def _lenient_lines(path: Path, encoding: str) -> Iterator[str]:
    with unpacked(path) as stream, io.TextIOWrapper(stream, encoding, errors="replace") as text:
        yield from iter(lambda: text.readline(MAX_LINE_BYTES), "")


def _is_mostly_utf8(path: Path) -> bool:
    sound = damaged = 0
    for line in itertools.filterfalse(str.isascii, _lenient_lines(path, "utf-8")):
        damaged += (wrong := line.count("\ufffd"))
        sound += len(line) - len(line.encode("ascii", "ignore")) - wrong
    return sound >= damaged


def _first_undecodable(path: Path, encoding: str) -> int:
    try:
        return next((n for n, line in enumerate(_lenient_lines(path, encoding), 1) if "\ufffd" in line), 1)
    except UnicodeError:  # UTF-16 without its mark
        return 1
