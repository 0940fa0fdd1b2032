"""Stop a run promptly, at any stage and on every rank. Its checkpoint stays, so the same command resumes it."""

import os
import signal
import socket
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

GRACE = 2.0  # seconds for removing scratch files, before the process is ended regardless
_started: list[Callable[[], list[Any]]] = []


def stop_with_us(processes: Callable[[], list[Any]]) -> None:
    """Name the ranks that this process starts."""
    _started[:] = [processes]


def stop_ranks() -> None:
    # Each leaves its list, since Lightning kills this process outright on finding one there that has stopped.
    while _started and (processes := _started[0]()):
        with suppress(OSError, IndexError):
            processes.pop().terminate()


@contextmanager
def stoppable() -> Iterator[None]:
    """SIGTERM exits with 143. SLURM's warning, SIGUSR1, puts the job back in the queue."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {signal.SIGTERM: _exit} | ({signal.SIGUSR1: _requeue} if "SLURM_JOB_ID" in os.environ else {})
    (heard, told), left = socket.socketpair(), threading.Event()
    told.setblocking(False)
    earlier = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    wakeup, watcher = signal.set_wakeup_fd(told.fileno()), threading.Thread(target=_watch, args=(heard, left))
    watcher.start()
    try:
        yield
    except BaseException:
        stop_ranks()
        raise
    finally:
        left.set()
        signal.set_wakeup_fd(wakeup)
        with suppress(OSError):
            told.shutdown(socket.SHUT_WR)  # closing is not enough, as a forked loader worker may hold it too
        watcher.join()
        told.close()
        for number, handler in earlier.items():
            signal.signal(number, handler)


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


def _watch(heard: socket.socket, left: threading.Event) -> None:
    """Python runs handlers in the main thread alone, which may be waiting for other ranks or for long work."""
    with heard:
        while (number := heard.recv(1)) and number[0] not in (signal.SIGTERM, signal.SIGINT):
            pass
        if number:
            stop_ranks()
            if not left.wait(GRACE):
                os._exit(128 + number[0])


def _exit(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a rank may hear it from the scheduler and from rank zero
    raise SystemExit(128 + number)


def _requeue(number: int, _: object) -> None:
    job, array = os.environ["SLURM_JOB_ID"], os.environ.get("SLURM_ARRAY_JOB_ID")
    if os.environ.get("SLURM_PROCID", "0") == os.environ.get("LOCAL_RANK", "0") == "0":
        subprocess.call(["scontrol", "requeue", f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}" if array else job])
