"""Memory settings that speed up the commands. Importing the library does not apply them."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Make glibc reuse large blocks, for the rest of the process. Elsewhere this does nothing.

    By default it returns them to the system at once, and the page faults of a new Y then cost
    twice as much as computing it.
    """
    # Not platform.libc_ver(), which reads the interpreter's file and can raise on Windows.
    if sys.platform == "linux" and hasattr(ctypes.CDLL(None), "gnu_get_libc_version"):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 2**30)


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Hide the objects of PyTorch's import from the garbage collector. This saves a second."""
    if "torch" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
