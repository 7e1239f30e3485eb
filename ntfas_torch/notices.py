"""How the package speaks while one of its jobs runs: notices as plain lines, each once."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ntfas_torch.errors import AccuracyWarning

log = logging.getLogger("ntfas_torch")


class _Printer(logging.Handler):
    """Gives each message once, since every case of a sweep would repeat it."""

    def __init__(self, as_warnings: bool) -> None:
        super().__init__()
        self.as_warnings = as_warnings
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message, warning = record.getMessage(), record.levelno >= logging.WARNING
        if message in self.seen:
            return
        self.seen.add(message)
        if warning and self.as_warnings:
            warnings.warn_explicit(message, AccuracyWarning, "ntfas_torch", 0)
            return
        stream = sys.stderr if warning else sys.stdout
        text = f"Warning: {message}" if warning else message
        encoding = stream.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextmanager
def printed_notices(*, as_warnings: bool = True) -> Iterator[None]:
    """Print the package's log, and then leave the logger as it was.

    For a Python caller, warnings come `as_warnings`, which can be filtered or made errors. One who
    has set the level of the logger "ntfas_torch" keeps it.
    """
    printer, level, propagate = _Printer(as_warnings), log.level, log.propagate
    log.addHandler(printer)
    log.setLevel(level or logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
        log.propagate = propagate
