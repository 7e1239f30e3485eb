"""What the package prints during a run: each notice once, on a line of its own."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
        text = text.encode(encoding, "backslashreplace").decode(encoding)
        with _clear_of_progress_bars():
            print(text, file=stream, flush=True)


@contextmanager
def _clear_of_progress_bars() -> Iterator[None]:
    """Let a message start on an empty line, and draw the progress bars again below it."""
    bars = getattr(sys.modules.get("tqdm"), "tqdm", None)
    if bars is None or not getattr(bars, "_instances", None):
        yield
        return
    with bars.external_write_mode(file=sys.stderr):
        if not sys.stderr.isatty():  # in a log file, the bar's line cannot be erased
            print(file=sys.stderr, flush=True)
        yield


@contextmanager
def printed_notices(*, as_warnings: bool = True) -> Iterator[None]:
    """Print the package's log, and then leave the logger as it was.

    With `as_warnings`, warnings go through Python's `warnings`, where a caller can filter them or
    make them errors. A level that the caller has set on the logger "ntfas_torch" is kept.
    """
    printer, level, propagate = _Printer(as_warnings), log.level, log.propagate
    show = warnings.showwarning

    def show_clear_of_bars(*warning: Any, **keywords: Any) -> None:
        with _clear_of_progress_bars():
            show(*warning, **keywords)

    warnings.showwarning = show_clear_of_bars
    log.addHandler(printer)
    log.setLevel(level or logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        warnings.showwarning = show
        log.removeHandler(printer)
        log.setLevel(level)
        log.propagate = propagate
