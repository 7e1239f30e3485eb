"""Keeping the C library from handing freed memory back between batches."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Make glibc reuse large blocks, for the rest of the process. Elsewhere this does nothing.

    By default it returns them to the system at once, and the page faults of a new Y then cost
    twice as much as computing it. The commands call this; the library leaves its host alone.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 2**30)
