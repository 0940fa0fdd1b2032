"""Keep Lightning's chatter and side effects out of the caller's process."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from wtyd.environment import environment_restored

_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric")


def hush() -> None:
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.|torch\.(optim|amp|distributed)")


@contextmanager
def contained() -> Iterator[None]:
    """`hush` for a block, and undo what it does to the environment and the global random state."""
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    try:
        with environment_restored(), warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.enable_grad():
            hush()
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
