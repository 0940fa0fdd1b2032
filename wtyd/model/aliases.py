"""Older names of the parts' methods, which callers and subclasses may go on using."""

from typing import Any, ClassVar


class Aliased:
    """Whichever name of a pair a class defines, the other means the same."""

    _aliases: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for pair in cls._aliases.items():
            for given, other in (pair, pair[::-1]):
                if given in vars(cls) and other not in vars(cls):
                    setattr(cls, other, vars(cls)[given])
