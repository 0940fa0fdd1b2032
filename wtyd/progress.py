"""A line on stderr for work whose length is not known in advance."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class Progress:
    """Counts passes over the customers under the name of the current task. It is silent unless `shown`."""

    def __init__(self, shown: bool = False) -> None:
        self.shown = shown
        self._bar: tqdm | None = None

    @contextmanager
    def task(self, name: str) -> Iterator[None]:
        if not self.shown:
            yield
            return
        try:
            with tqdm(desc=name, unit=" passes", mininterval=0.5) as self._bar:
                yield
        finally:
            self._bar = None

    def describe(self, detail: str) -> None:
        """Say which part of the task is under way."""
        if self._bar is not None:
            self._bar.set_postfix_str(detail)

    def advance(self) -> None:
        if (bar := self._bar) is not None:  # another thread may end the task meanwhile
            bar.update()
