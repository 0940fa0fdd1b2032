"""What all swappable parts of the model have in common."""

from typing import Any, ClassVar, Self


class Part:
    """A part remembers the arguments that it was made with, so that a model file can describe a ready-made object.

    `_aliases` pairs the older names of methods with the newer. Whichever of a pair a subclass defines, the other
    means the same.
    """

    _aliases: ClassVar[dict[str, str]] = {}
    _made_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        part = super().__new__(cls)
        vars(part)["_made_with"] = (arguments, keywords)
        return part

    def __init__(self) -> None:
        super().__init__()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for pair in cls._aliases.items():
            for given, other in (pair, pair[::-1]):
                if given in vars(cls) and other not in vars(cls):
                    setattr(cls, other, vars(cls)[given])
