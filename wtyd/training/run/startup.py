"""A quicker start for `wtyd train`, whose imports take some seconds."""

import gc
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from wtyd.data.settings import LogSettings
from wtyd.data.store.ahead import LogReadAhead, reading_ahead
from wtyd.errors import WtydError


@contextmanager
def quick_imports() -> Iterator[None]:
    """Collects no garbage: modules are never garbage, and each collection would walk through them all again.

    That saves about a quarter of the CPU time of a default run on CDNOW's sample.
    """
    if "lightning" in sys.modules:
        yield
        return
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if collecting:
            gc.enable()


def reading_during_imports(config: Mapping[str, Any]) -> AbstractContextManager[LogReadAhead | None]:
    """For a run with one rank and one file, and no store to reuse. The `config` has not been checked yet."""
    path, has_store = config["data"]["path"], Path(str(config["out"]), "store.parquet").expanduser().exists()
    if not isinstance(path, str) or has_store or config["trainer"]["strategy"] != "auto":
        return nullcontext()
    try:
        return reading_ahead(path, LogSettings.from_config(config["data"]))
    except WtydError:  # which the run's own checks will raise, and record
        return nullcontext()
