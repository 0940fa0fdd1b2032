"""The folder of a run, shared by its ranks."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from wtyd.errors import WtydError
from wtyd.training.run.failures import NOTE

_VARIABLE = "WTYD_RANK_ZERO_OUT"  # Lightning runs the command again for each rank, and `out` may hold the time


@dataclass(frozen=True)
class RunFolder:
    path: Path
    leader: bool

    @property
    def store(self) -> Path:
        return self.path / "store.parquet"

    @property
    def model(self) -> Path:
        return self.path / "model.safetensors"

    @property
    def store_lock(self) -> Path:
        return self.path / ".store.lock"

    def preparing_store(self) -> AbstractContextManager[Any]:
        """Of ranks that start together, one prepares the store and the others reuse it."""
        return FileLock(self.store_lock)

    def checkpoint(self, identity: str) -> Path:
        return self.path / f"checkpoint-{identity}.ckpt"

    def clear_results(self) -> None:
        """So that a new model is never seen beside an earlier run's results."""
        for name in ("summary.json", "report.html", "customers.parquet"):
            (self.path / name).unlink(missing_ok=True)

    def clear_leftovers(self) -> None:
        """Checkpoints, and whatever a killed run had half written."""
        for pattern in (
            "checkpoint-????????????.ckpt",
            "checkpoint-????????????.partial",
            ".????????????.partial.*",
            NOTE,
        ):
            for file in self.path.glob(pattern):
                file.unlink()


def check_writable(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise WtydError(f"Cannot write to out={out}: {error.strerror}. Choose another folder.") from None


@contextmanager
def run_folder(out: str, leader: bool) -> Iterator[RunFolder]:
    """Make the folder and check that it can be written. If the input then proves bad, take back what was made."""
    folder = RunFolder(Path(os.environ.get(_VARIABLE) or out).expanduser(), leader)
    resolved = folder.path.resolve()
    made = [path for path in (resolved, *resolved.parents) if not os.path.lexists(path)]
    check_writable(folder.path)
    os.environ[_VARIABLE] = str(folder.path)
    try:
        try:
            yield folder
        finally:
            os.environ.pop(_VARIABLE, None)
            if leader:
                folder.store_lock.unlink(missing_ok=True)
    except WtydError:
        if made and leader:
            folder.store.unlink(missing_ok=True)
            with suppress(OSError):  # a folder that holds anything else stays
                for path in made:
                    path.rmdir()
        raise
