"""A study's separate pieces of work, run in parallel and kept on disk, so that a stopped study resumes."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from joblib import Parallel, delayed
from tqdm import tqdm

from wtyd.atomic import atomic_path
from wtyd.inference.parallel import one_thread

Plain = dict[str, Any]
"""What JSON can hold."""


@dataclass(frozen=True)
class Cells:
    folder: Path

    def map(self, work: Callable[..., Plain], cells: Sequence[Plain]) -> list[Plain]:
        """`work(**cell)` for every cell. A result is reused only for the same work, arguments and release."""
        paths = [self._path(work, cell) for cell in cells]
        due = {path: cell for path, cell in zip(paths, cells, strict=True) if not _finished(path)}
        if due:
            pool = Parallel(n_jobs=min(torch.get_num_threads(), len(due)), return_as="generator_unordered")
            running = pool(delayed(_keep)(work, cell, path) for path, cell in due.items())
            list(tqdm(running, desc="Running", unit=" cells", initial=len(cells) - len(due), total=len(cells)))
        return [json.loads(path.read_text()) for path in paths]

    def _path(self, work: Callable[..., Plain], cell: Plain) -> Path:
        identity = json.dumps([version("wtyd"), work.__module__, work.__name__, cell], sort_keys=True)
        return self.folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json"


def _finished(path: Path) -> bool:
    try:
        return isinstance(json.loads(path.read_text()), dict)
    except (OSError, ValueError):
        return False


def _keep(work: Callable[..., Plain], cell: Plain, path: Path) -> None:
    with one_thread():  # so that a timing is one core's, however many cells are running
        result = work(**cell)
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(result))
