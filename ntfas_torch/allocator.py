"""Keeping the C library from handing freed memory back between batches."""

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Make glibc reuse large blocks, for the rest of the process. Elsewhere this does nothing.

    By default it returns them to the system at once, and the page faults of a new Y then cost
    twice as much as computing it. The commands call this; the library leaves its host alone.
    """
    # Not platform.libc_ver(), which reads the interpreter's file and can raise on Windows.
    if sys.platform == "linux" and hasattr(ctypes.CDLL(None), "gnu_get_libc_version"):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 2**30)
