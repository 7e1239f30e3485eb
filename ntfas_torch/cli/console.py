"""What the commands print: notices as plain lines, and errors without a traceback."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.notices import printed_notices

log = logging.getLogger("ntfas_torch")


_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "not enough memory")
"""On a CPU, PyTorch raises a plain RuntimeError, in each platform's own words."""


@contextmanager
def notices() -> Iterator[None]:
    """Print the package's log and warnings, and treat SIGTERM like Ctrl-C."""
    with sigterm_as_interrupt(), printed_notices(as_warnings=False), warnings.catch_warnings():
        show = warnings.showwarning

        def show_plainly(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, AccuracyWarning):
                log.warning(str(message))
            else:
                show(message, category, *place)

        warnings.showwarning = show_plainly  # type: ignore[assignment]
        yield


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Let SIGTERM raise `KeyboardInterrupt`, unless something else already handles it.

    The submitit launcher does: its jobs outlive SIGTERM so that Slurm can queue them again.
    """
    takes_sigterm = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )
    if takes_sigterm:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if takes_sigterm:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End the program with one message if the user can correct what went wrong."""
    try:
        yield
    except InputError as error:
        fail(str(error))
    except KeyboardInterrupt:
        print("\nStopped.", file=sys.stderr)
        sys.exit(130)
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        fail(
            f"{error.strerror or error}{place}. Check the path, its permissions and the free space."
        )
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(
            sign in str(error) for sign in _OUT_OF_MEMORY
        ):
            raise
        fail("Out of memory. Lower batch_size, or the sizes of the system.")


def fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)
