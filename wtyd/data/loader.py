"""Ready-made batches, in the form that Lightning takes for one loader."""

from collections.abc import Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Loader(Generic[Item]):
    """Lightning would take a plain list for a list of loaders."""

    def __init__(self, batches: list[Item]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Item]:
        return iter(self.batches)
