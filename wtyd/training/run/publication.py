"""Replace one run's files by another's, so that a folder never holds some of each.

The old files are moved aside, and only then are the new ones moved in. Each step is a rename, and the names of the
hidden folders say how far that has got. `recover` can therefore finish or undo it, even after the process was killed.
"""

import shutil
from collections.abc import Sequence
from pathlib import Path

from wtyd.errors import WtydError

SUMMARY = "summary.json"  # leaves first and comes last, so it is there only while a whole run is
UNFINISHED = ".unfinished"  # the new files, while the old ones are still the folder's run
_REPLACED = ".replaced"  # the old files
_FINISHED = ".finished"  # the new files, from the moment that they are the folder's run
HIDDEN = (UNFINISHED, _REPLACED, _FINISHED)


def publish(folder: Path, replaced: Sequence[str]) -> None:
    """Put the files of `folder`/.unfinished in the place of those that are named in `replaced`."""
    try:
        (folder / _REPLACED).mkdir()
        for name in sorted(replaced, key=lambda name: name != SUMMARY):
            (folder / name).replace(folder / _REPLACED / name)
        (folder / UNFINISHED).replace(folder / _FINISHED)
        _finish(folder)
    except BaseException as error:
        recover(folder)
        if not isinstance(error, OSError):
            raise
        if (folder / UNFINISHED).exists():
            raise WtydError(
                f"Cannot replace {error.filename or folder} ({error.strerror}). The earlier results stay, and the new "
                f"ones are in {folder / UNFINISHED}. Close any program that has that file open, and run again."
            ) from error


def recover(folder: Path) -> None:
    """Leave one whole run in a folder where `publish` was interrupted."""
    if (folder / _FINISHED).is_dir():
        _finish(folder)
    elif (folder / _REPLACED).is_dir():
        _move_files(folder / _REPLACED, folder)
        (folder / _REPLACED).rmdir()


def _finish(folder: Path) -> None:
    _move_files(folder / _FINISHED, folder)
    if (folder / _REPLACED).exists():  # before .finished goes, or the old files would seem due to come back
        shutil.rmtree(folder / _REPLACED)
    (folder / _FINISHED).rmdir()


def _move_files(source: Path, folder: Path) -> None:
    for file in sorted(source.iterdir(), key=lambda file: file.name == SUMMARY):
        file.replace(folder / file.name)
