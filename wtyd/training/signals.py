"""Stop a run promptly, at any stage and on every rank. Its checkpoint stays, so the same command resumes it."""

import os
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

GRACE = 2.0  # seconds for removing scratch files, before the process is ended regardless
ranks: list[Any] = []
"""The processes that this one has started, which stop with it."""


@contextmanager
def stoppable() -> Iterator[None]:
    """SIGTERM exits with 143 and Ctrl-C with 130. SLURM's warning, SIGUSR1, puts the job back in the queue."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {signal.SIGTERM: _exit}
    if "SLURM_JOB_ID" in os.environ:
        handlers[signal.SIGUSR1] = _requeue
    heard, told = socket.socketpair()
    told.setblocking(False)
    earlier = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    wakeup = signal.set_wakeup_fd(told.fileno())
    threading.Thread(target=_watch, args=(heard,), daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(wakeup)
        for number, handler in earlier.items():
            if signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, handler)
        told.close()


@contextmanager
def interruptible() -> Iterator[None]:
    """Lightning turns Ctrl-C into `SystemExit(1)`, and ignores it from then on. Undo both."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise stop.__context__ from None


def _watch(heard: socket.socket) -> None:
    """Python runs handlers in the main thread alone, which may be waiting for other ranks or for long work."""
    with heard:
        while (number := heard.recv(1)) and number[0] not in (signal.SIGTERM, signal.SIGINT):
            pass
    if number:
        for rank in ranks:
            with suppress(OSError):
                rank.terminate()
        if number[0] == signal.SIGTERM:
            time.sleep(GRACE)
            os._exit(128 + number[0])


def _exit(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a rank may hear it from the scheduler and from rank zero
    raise SystemExit(128 + number)


def _requeue(number: int, _: object) -> None:
    job, array = os.environ["SLURM_JOB_ID"], os.environ.get("SLURM_ARRAY_JOB_ID")
    if os.environ.get("SLURM_PROCID", "0") == os.environ.get("LOCAL_RANK", "0") == "0":
        subprocess.call(["scontrol", "requeue", f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}" if array else job])
