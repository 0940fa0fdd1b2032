"""What WTYD raises and warns with."""

import inspect
import warnings
from collections.abc import Iterable

from wtyd.passwords import without_passwords
from wtyd.terminal import printable


class WtydError(ValueError):
    """Bad input or settings. The message is one line that names the cause and the fix.

    Example:
        >>> try:
        ...     wtyd.fit("orders.csv")
        ... except wtyd.WtydError as error:
        ...     print(error)
    """

    def __init__(self, *args: object) -> None:
        # A database's URL may have been typed in the place of anything that a message quotes.
        super().__init__(*(without_passwords(each) if isinstance(each, str) else each for each in args))


class WtydWarning(UserWarning):
    """A result was produced, but something about it deserves a look.

    Example:
        >>> warnings.simplefilter("error", wtyd.WtydWarning)  # makes each such warning an exception
    """


def warn(sentences: Iterable[str]) -> None:
    """Issue each as a `WtydWarning`, from the line of the user's own code."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("wtyd", "contextlib"):
        level, frame = level + 1, frame.f_back
    for sentence in sentences:
        warnings.warn(printable(sentence), WtydWarning, stacklevel=level)
