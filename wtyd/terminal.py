"""Messages on stdout and stderr, which may quote a log's cells, and which nobody may be reading any more."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

# What a terminal would obey rather than show: controls other than a tab or a new line, and changes of direction.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class ReaderLeft(BrokenPipeError):
    """The program that reads a table from stdout, such as `head`, has seen enough."""


def printable(text: str) -> str:
    """With control characters spelled out, such as `\\x1b`."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def say(*lines: str, file: TextIO | None = None) -> None:
    """Print the lines, on stderr by default, in characters that the stream can encode."""
    file = file or sys.stderr
    text, encoding = printable("\n".join(lines)), getattr(file, "encoding", None) or "utf-8"
    if lines:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True)


def discard(stream: Any) -> None:
    """Send what is left of a failed stream nowhere. Python would try it again at exit, and complain."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def lossy_messages() -> Iterator[None]:
    """A message that cannot be printed does not stop the work.

    If that is because stdout's disk is full, the error is raised once the work is done. Tables are not messages: they
    are written to `sys.stdout.buffer`, whose errors are raised at once.
    """
    output, errors = _Lossy(sys.stdout), _Lossy(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        try:
            yield
        finally:
            output.flush()
    if output.error and not isinstance(output.error, BrokenPipeError):
        raise OSError(output.error.errno, output.error.strerror, "the standard output")


class _Lossy:
    """A text stream that keeps its first error to itself."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        self._attempt(lambda: self.stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(lambda: self.stream.flush())

    def _attempt(self, action: Callable[[], object]) -> None:
        if self.error or self.stream is None:  # None where the process was started without it
            return
        try:
            action()
        except OSError as error:
            self.error = error
            discard(self.stream)
