"""Files that appear whole or not at all."""

import errno
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wtyd.errors import WtydError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 1 << 20


@contextmanager
def atomic_path(target: str | os.PathLike[str], suffix: str | None = None) -> Iterator[Path]:
    """Yield a scratch file beside `target`, and move it into place if the block succeeds.

    Its name ends as the target's does, or with `suffix`.
    """
    if re.match(r"\w{2,}:/", Path(target).as_posix()):  # or folders would be named for its password
        raise WtydError("That output must be a file, and not a URL. Give a path.")
    target = Path(target)
    if target.is_dir():
        raise WtydError(f"Cannot write {target}: it is a folder. Give a file name.")
    token = uuid.uuid4().hex[:12]
    scratch = target.with_name(f".{token}.partial{suffix or target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch()
    except OSError as error:
        raise WtydError(f"Cannot write {target}: {error.strerror}. Choose another path.") from error
    try:
        with _naming_a_full_disk(scratch, target):
            yield scratch
            _sync(scratch)
        try:
            scratch.replace(target)
        except PermissionError as error:  # Windows will not replace a file that a program such as Excel has open
            spare = scratch.replace(target.with_name(f"{target.stem}-{token[:6]}{target.suffix}"))
            raise WtydError(
                f"Cannot replace {target} ({error.strerror}), so the new file is {spare}. "
                "Close the program that has the old one open, and rename the new one."
            ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def _naming_a_full_disk(scratch: Path, target: Path) -> Iterator[None]:
    """A failed write does not say which file it was for, and the block may have used the temporary folder too."""
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM and not _can_grow(scratch):
            cause = os.strerror(error.errno)
            raise WtydError(
                f"Cannot write {target}: {cause}. Free some space there, or choose another path."
            ) from error
        raise


def _can_grow(file: Path) -> bool:
    try:
        with file.open("ab") as stream:
            stream.write(os.urandom(_PROBE_BYTES))  # zeros take no room on a disk that compresses
        _sync(file)
    except OSError:
        return False
    return True


def _sync(file: Path) -> None:
    """Without this a power cut can leave the new name on an empty file, and a network disk need not say it is full."""
    with file.open("ab") as stream:
        try:
            os.fsync(stream.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                raise
