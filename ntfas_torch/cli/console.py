"""How the commands speak: notices as plain lines, and errors without a traceback."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from ntfas_torch.errors import AccuracyWarning, InputError

log = logging.getLogger("ntfas_torch")


class _Printer(logging.Handler):
    """Prints each message once, since every case of a sweep would repeat it."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self.seen:
            self.seen.add(message)
            warning = record.levelno >= logging.WARNING
            stream = sys.stderr if warning else sys.stdout
            text = f"Warning: {message}" if warning else message
            encoding = stream.encoding or "utf-8"
            print(
                text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True
            )


@contextmanager
def notices() -> Iterator[None]:
    """Print the package's log and warnings, and treat SIGTERM like Ctrl-C."""
    printer, show = _Printer(), warnings.showwarning

    def show_plainly(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, AccuracyWarning):
            log.warning(str(message))
        else:
            show(message, category, *place)

    log.addHandler(printer)
    log.setLevel(logging.INFO)
    log.propagate = False
    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main_thread else None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_plainly  # type: ignore[assignment]
            yield
    finally:
        log.removeHandler(printer)
        log.propagate = True
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def plain_errors() -> Iterator[None]:
    """End the program with one message if the user can mend what went wrong."""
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
            sign in str(error) for sign in ("out of memory", "can't allocate memory")
        ):
            raise
        fail("Out of memory. Lower batch_size, or the sizes of the system.")


def fail(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)
