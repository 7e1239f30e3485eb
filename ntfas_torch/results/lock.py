"""One run at a time in a folder, with a lock that a killed job does not leave behind."""

import logging
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile

from filelock import FileLock, Timeout

from ntfas_torch.errors import InputError

HEARTBEAT = ".heartbeat"
_BEAT_SECONDS = 1.0
_SILENT_BEATS = 15
"""A run whose heartbeat file has not changed for this many beats has ended."""

log = logging.getLogger(__name__)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold `folder`, or raise `InputError` if a run that is still alive holds it."""
    if not _has_locks(folder):
        with _heartbeat(folder / HEARTBEAT):
            yield
        return
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise _busy(folder) from None
    except (OSError, NotImplementedError):
        log.warning(f"{folder} cannot be locked. Take care that no other run writes to it.")
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Whether the file system has locks that end with their process. Some Lustre mounts have none.

    There filelock would use a marker file, which outlives a killed job.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with suppress(OSError), TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def _heartbeat(path: Path) -> Iterator[None]:
    """Keep changing the file while the run lasts. This needs no clock that all nodes share."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        _wait_for_silence(path)
    name, stop = uuid.uuid4().hex, threading.Event()

    def beat() -> None:
        for number in count():
            with suppress(OSError):  # the run itself reports a full disk
                path.write_text(f"{name} {number}")
            if stop.wait(_BEAT_SECONDS):
                return

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        path.unlink(missing_ok=True)


def _wait_for_silence(path: Path) -> None:
    seconds = _SILENT_BEATS * _BEAT_SECONDS
    log.info(f"Waiting up to {seconds:g} s to see whether the last run in {path.parent} is alive.")
    with suppress(FileNotFoundError):  # that run has just ended
        first, end = path.read_bytes(), time.monotonic() + seconds
        while time.monotonic() < end:
            time.sleep(_BEAT_SECONDS / 10)
            if path.read_bytes() != first:
                raise _busy(path.parent)


def _busy(folder: Path) -> InputError:
    return InputError(f"Another run is writing to {folder}. Choose another output.")
