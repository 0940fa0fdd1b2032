"""Knowing whether a store was made from this very log, with these very settings."""

import contextlib
import hashlib
import importlib.metadata
from pathlib import Path

from wtyd.data.reader.parquet import data_files
from wtyd.data.reader.sources import Single, Source, as_source, singles
from wtyd.data.settings import OF_A_DATABASE, LogSettings


def inputs(source: Source, settings: LogSettings) -> list[Single]:
    return [*singles(source), *(() if settings.customer_table is None else singles(as_source(settings.customer_table)))]


def fingerprint(source: Source, settings: LogSettings) -> str | None:
    """A hash of every byte, since an edit can keep size and time. None for data in memory or in a database."""
    plain_settings = {
        key: each for key, each in vars(settings).items() if key not in ("customer_table", *OF_A_DATABASE)
    }
    facts: list[object] = [plain_settings]
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # run from a bare checkout
        facts.append(importlib.metadata.version("wtyd"))  # a new version may read the log differently
    for path in inputs(source, settings):
        if not isinstance(path, Path):
            return None
        for file in data_files(path):
            with file.open("rb") as stream:  # the name counts in a folder, where it can hold a column
                facts += [str(file.relative_to(path)), hashlib.file_digest(stream, "sha256").hexdigest()]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()
