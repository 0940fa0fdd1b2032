"""Stop a run promptly, at any stage and on every rank. Its checkpoint stays, so the same command resumes it."""

import os
import signal
import socket
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from wtyd.terminal import say

GRACE = 2.0  # seconds for removing scratch files, before the process is ended regardless
SWEEP_GRACE = 25.0  # W&B's client must send its last metrics, and its agent waits for 30 seconds
_started: list[Callable[[], list[Any]]] = []


def in_wandb_sweep() -> bool:
    return "WANDB_SWEEP_ID" in os.environ


@contextmanager
def dying_by_the_signal() -> Iterator[None]:
    """W&B's agent prunes a run with a signal, and counts any exit status above zero as a failure.

    It quits after a few failures. A process that dies of the signal has no such status, so in a sweep a run that has
    tidied up does that.
    """
    try:
        yield
    except (SystemExit, KeyboardInterrupt) as stop:
        is_stopped = isinstance(stop, KeyboardInterrupt) or stop.code == 128 + signal.SIGTERM
        if is_stopped and in_wandb_sweep() and os.name == "posix":
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)
        raise


def stop_with_us(processes: Callable[[], list[Any]]) -> None:
    """Name the ranks that this process starts."""
    _started[:] = [processes]


def stop_ranks() -> None:
    # Each leaves its list, since Lightning kills this process outright on finding one there that has stopped.
    processes = _started[0]() if _started else []
    while processes:
        with suppress(OSError, IndexError):
            processes.pop().terminate()


@contextmanager
def stoppable() -> Iterator[None]:
    """SIGTERM exits with 143. SLURM's warning, SIGUSR1, puts the job back in the queue.

    Lightning has handlers for both, but only while `Trainer.fit` runs, which is often the shorter part of a run.
    """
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
            if not left.wait(SWEEP_GRACE if in_wandb_sweep() else GRACE):
                os._exit(128 + number[0])


def _exit(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a rank may hear it from the scheduler and from rank zero
    raise SystemExit(128 + number)


def _requeue(number: int, _: object) -> None:
    job, array = os.environ["SLURM_JOB_ID"], os.environ.get("SLURM_ARRAY_JOB_ID")
    if os.environ.get("SLURM_PROCID", "0") == os.environ.get("LOCAL_RANK", "0") == "0":
        job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}" if array else job
        try:
            subprocess.call(["scontrol", "requeue", job])
        except OSError as error:  # as in a container. The job may yet finish in the time that it has left
            say(f"Warning: Cannot run scontrol to requeue job {job}: {error.strerror}.")
