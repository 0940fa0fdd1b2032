"""The environment variables that a command sets, and leaving the caller's as they were."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def environment_restored() -> Iterator[None]:
    """PyTorch, Lightning and Hydra's launch all set variables, some as they are imported."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for key in set(os.environ) - set(before):
            if not key.startswith("WANDB"):  # the client's handle on its helper process, which outlives a run
                del os.environ[key]
        os.environ.update(before)


def one_blas_thread() -> None:
    """Call it before NumPy is imported. Its threads spin after each of our small products, on cores that we need."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
