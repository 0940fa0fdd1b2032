"""A job that fails leaves a note in its folder, so that `wtyd compare` can name it and the cause."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wtyd.errors import WtydError
from wtyd.parts import Config
from wtyd.passwords import without_passwords

NOTE = "failure.json"


@contextmanager
def recorded(config: Config, refusals_too: bool) -> Iterator[None]:
    """Only a folder that exists gets a note. Bad input leaves none, unless `refusals_too`, as in a sweep."""
    try:
        yield
    except Exception as error:
        is_refusal = isinstance(error, WtydError)
        if refusals_too or not is_refusal:
            cause = str(error) if is_refusal else without_passwords(f"{type(error).__name__}: {error}")
            with suppress(OSError):
                note = json.dumps({"cause": " ".join(cause.split())[:500]})
                Path(str(config["out"])).expanduser().joinpath(NOTE).write_text(note + "\n")
        raise


def cause_in(folder: Path) -> str | None:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return str(json.loads((folder / NOTE).read_text())["cause"])
    return None
