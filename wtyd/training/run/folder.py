"""The folder of a run. One run uses it at a time, and a rerun leaves the earlier results alone until it has its own."""

import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from wtyd.data.reader.parquet import is_cut_short
from wtyd.data.store.layout import read_metadata
from wtyd.errors import WtydError
from wtyd.terminal import say
from wtyd.training.run.failures import NOTE
from wtyd.training.run.publication import SUMMARY, UNFINISHED, publish, recover

MODEL, STORE = "model.safetensors", "store.parquet"
_RESULTS = (SUMMARY, MODEL, "customers.parquet", "report.html")
_TRAINING_LOG = ("metrics.csv", "hparams.yaml")
_LOCK = ".run.lock"


@dataclass(frozen=True)
class RunFolder:
    path: Path
    work: Path
    """Where this run writes: `path` itself, or a hidden folder inside it while `path` holds earlier results."""
    inputs: tuple[Path, ...] = ()
    """The log's files, resolved."""

    @property
    def store(self) -> Path:
        return self.work / STORE

    def checkpoint(self, identity: str) -> Path:
        return self.path / f"checkpoint-{identity}.ckpt"

    def settle_store(self, used: Path | None) -> None:
        """`used` is the store that this run reads, which may be the user's own. A summary table has none."""
        if self.work == self.path:
            return
        earlier = self.path / STORE
        if used != self.store.absolute():
            self.store.unlink(missing_ok=True)
        elif earlier.exists() and not _is_our_store(earlier):
            raise WtydError(f"{earlier} exists and is not a store that WTYD wrote. Delete it, or choose another path.")

    def finish(self) -> None:
        """Make this run's files the folder's. Then remove the checkpoints, and what killed runs had half written."""
        for file in self.work.glob(".????????????.partial.*"):
            file.unlink()
        if self.work != self.path:
            publish(self.path, self._earlier_files())
        for pattern in ("checkpoint-????????????.*", ".????????????.partial.*", NOTE):
            for file in self.path.glob(pattern):
                file.unlink()

    def _earlier_files(self) -> list[str]:
        """Those of the earlier run, including any that this run has nothing to put in the place of."""
        names = {*_RESULTS, *(file.name for file in self.work.iterdir())}
        if all((self.path / name).is_file() for name in _TRAINING_LOG):  # a metrics.csv by itself is someone else's
            names.update(_TRAINING_LOG)
        store = self.path / STORE
        if store.resolve() not in self.inputs and _is_our_store(store):
            names.add(STORE)
        return [name for name in names if os.path.lexists(self.path / name)]


def check_writable(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise WtydError(f"Cannot write to out={out}: {error.strerror}. Choose another folder.") from None


@contextmanager
def run_folder(out: str, inputs: Sequence[Path] = ()) -> Iterator[RunFolder]:
    """Make the folder, and keep other runs out of it. If the input then proves bad, take back what was made."""
    path, inputs = Path(out).expanduser(), tuple(file.resolve() for file in inputs)
    made = [each for each in (path.resolve(), *path.resolve().parents) if not os.path.lexists(each)]
    check_writable(path)
    _check_replaceable(path, inputs)
    try:
        with _locked(path):
            recover(path)
            has_results = any((path / name).exists() for name in _RESULTS)
            folder = RunFolder(path, path / UNFINISHED if has_results else path, inputs)
            try:
                _start(folder)
                yield folder
            except WtydError:
                if made:
                    folder.store.unlink(missing_ok=True)
                if not (path / UNFINISHED / SUMMARY).exists():
                    shutil.rmtree(path / UNFINISHED, ignore_errors=True)
                raise
    except WtydError:
        with suppress(OSError):  # a folder that holds anything else stays
            for each in made:
                each.rmdir()
        raise


def can_resume(checkpoint: Path) -> bool:
    """Whether there is a checkpoint to resume from. A damaged one is removed."""
    if not checkpoint.is_file():
        return False
    with suppress(zipfile.BadZipFile, zlib.error, EOFError, ValueError, OSError), zipfile.ZipFile(checkpoint) as file:
        if file.testzip() is None:
            return True
    say(f"{checkpoint} is damaged, so training starts from the beginning.")
    checkpoint.unlink()
    return False


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system releases the lock when its process dies, so a killed run blocks no other."""
    lock = FileLock(path / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise WtydError(f"Another run is writing to out={path}. Wait for it, or choose another folder.") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes it on release
            (path / _LOCK).unlink()
        lock.release()


def _check_replaceable(path: Path, inputs: Sequence[Path]) -> None:
    for file in (path / name for name in (*_RESULTS, *_TRAINING_LOG)):
        if file.resolve() in inputs:
            raise WtydError(f"{file} is an input of this run, and would be lost. Choose another out.")
        if file.is_dir():
            raise WtydError(f"Cannot write {file}: it is a folder. Move it, or choose another out.")


def _start(folder: RunFolder) -> None:
    """Clear what an unfinished run left, but for its store. An earlier store is offered for reuse, if it is whole."""
    earlier = folder.path / STORE
    for store in {earlier, folder.store}:
        if store.resolve() not in folder.inputs and is_cut_short(store):
            say(f"{store} is damaged, so it is prepared again.")
            store.unlink()
    if folder.work == folder.path:
        shutil.rmtree(folder.path / UNFINISHED, ignore_errors=True)
        return
    folder.work.mkdir(exist_ok=True)
    for file in folder.work.iterdir():
        if file != folder.store:
            file.unlink()
    if not folder.store.exists() and _is_our_store(earlier):
        try:
            folder.store.hardlink_to(earlier.resolve())  # a store is never changed, only replaced
        except OSError:
            shutil.copyfile(earlier, folder.store)


def _is_our_store(file: Path) -> bool:
    try:
        return file.is_file() and bool(read_metadata(file))
    except WtydError:
        return False
