"""Temporary folders that do not outlast a killed process for long. They can hold customers' histories."""

import hashlib
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_LOCK = "owner.lock"  # the system releases it when its process dies
_WAS_LOCKED = "locked"  # a folder without this file is still being made


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A new folder that is removed afterwards. Those that killed processes left behind are removed first."""
    # Machines that share a temporary folder need not see each other's locks.
    prefix = f"wtyd-{hashlib.sha256(platform.node().encode()).hexdigest()[:8]}-"
    for mark in list(Path(tempfile.gettempdir()).glob(f"{prefix}*/{_WAS_LOCKED}")):
        with suppress(OSError):  # its owner is alive, or it is another user's
            with FileLock(mark.with_name(_LOCK), timeout=0):
                pass
            shutil.rmtree(mark.parent)

    with tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True) as name:
        lock, files = FileLock(Path(name, _LOCK), thread_local=False), Path(name, "files")
        files.mkdir()
        with suppress(NotImplementedError, OSError):  # a file system without locks
            lock.acquire()
            Path(name, _WAS_LOCKED).touch()
        try:
            yield files
        finally:
            Path(name, _WAS_LOCKED).unlink(missing_ok=True)
            lock.release()
