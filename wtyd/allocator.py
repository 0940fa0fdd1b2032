"""Ask the C allocator to keep freed memory. For the command line only: it lasts for the whole process."""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """By default each large tensor is handed back to the system, and faulting it in again is a sixth of scoring."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**28)
        mallopt(_TOP_PAD, 2**26)
        mallopt(_ARENA_MAX, 1)  # or each thread would keep a hoard of its own
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # as would Arrow
