"""Prepare a large log's store in another process, while this one spends its first seconds importing PyTorch.

This module is imported before anything heavy is, and so is quick to import itself.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from wtyd.allocator import keep_freed_memory
from wtyd.data.settings import LogSettings
from wtyd.scratch import scratch_folder

if TYPE_CHECKING:
    from wtyd.data.store.layout import Outline

# Bytes. A smaller log is read in a moment. Beside a larger one the imports hardly count, and a fault costs more,
# since the log is read again to report it.
SMALLEST, LARGEST = 2**25, 2**31
_STORE, _OUTLINE = "store.parquet", "outline.pickle"


@dataclass(frozen=True)
class LogReadAhead(os.PathLike[str]):
    """The path of a log whose store is being prepared in `folder`. Whatever needs no store can treat it as a path."""

    path: str
    settings: LogSettings
    folder: Path
    process: subprocess.Popen[bytes]

    def __fspath__(self) -> str:
        return self.path

    def wait(self, settings: LogSettings) -> "tuple[Path, Outline] | None":
        """The store's file and its outline. None if it was made with other `settings`, or could not be made."""
        if self.process.wait() or settings != self.settings:
            return None
        return self.folder / _STORE, pickle.loads((self.folder / _OUTLINE).read_bytes())


@contextmanager
def reading_ahead(path: str, settings: LogSettings) -> Iterator[LogReadAhead | None]:
    """None where it would not pay. On leaving, the other process is ended and its files are removed."""
    is_large_file = os.path.isfile(path) and SMALLEST <= Path(path).stat().st_size <= LARGEST  # noqa: PTH113
    if not is_large_file or settings.customer_table is not None or (os.cpu_count() or 1) < 2:
        yield None
        return
    with scratch_folder() as folder:
        # Not `multiprocessing`, which would import the caller's script again.
        command = [sys.executable, "-P", "-m", __name__]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": str(folder)}
        silent = subprocess.DEVNULL
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=silent, stderr=silent, env=environment) as process:
            try:
                assert process.stdin is not None
                with suppress(BrokenPipeError), process.stdin:
                    pickle.dump((path, settings, folder), process.stdin)
                yield LogReadAhead(path, settings, folder, process)
            finally:
                process.kill()


def _prepare() -> None:
    keep_freed_memory()
    from wtyd.data.store.prepare import prepare

    path, settings, folder = pickle.load(sys.stdin.buffer)
    (folder / _OUTLINE).write_bytes(pickle.dumps(prepare(path, folder / _STORE, settings).outline))


if __name__ == "__main__":
    _prepare()
