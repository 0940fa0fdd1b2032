"""Shorter imports for `wtyd train`. On a log of ordinary size they are most of its time."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace


@contextmanager
def quick_imports() -> Iterator[None]:
    """Saves about a quarter of the time that importing torch and Lightning takes."""
    if "lightning" in sys.modules:
        yield
        return
    import scipy

    # Lightning imports torchmetrics, which imports scipy.signal, and with it scipy.stats, only to see that it has
    # `hamming`. The stand-in is gone afterwards, so that whoever wants the real module gets it.
    if stood_in := "scipy.signal" not in sys.modules:
        scipy.signal = sys.modules["scipy.signal"] = SimpleNamespace(hamming=None)  # type: ignore[assignment]
    collecting = gc.isenabled()
    gc.disable()  # modules are never garbage, and each collection would walk through them all again
    try:
        yield
    finally:
        if stood_in:
            del scipy.signal, sys.modules["scipy.signal"]
        gc.freeze()
        if collecting:
            gc.enable()
