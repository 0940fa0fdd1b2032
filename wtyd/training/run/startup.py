"""Shorter imports for `wtyd train`. On a log of ordinary size they are most of its time."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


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
