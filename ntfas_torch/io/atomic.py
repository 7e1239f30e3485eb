"""Writing that leaves either the old file or the whole new one, never a part."""

import errno
import os
import secrets
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ntfas_torch.errors import InputError

# A virus scanner or an indexer closes a file within moments, so it is worth trying again.
_RETRY_SECONDS = (0.01, 0.04, 0.15, 0.3)


class FileInUseError(InputError):
    """Another program holds the file open, which on Windows keeps it from being replaced."""


def expand_home(path: Path | str) -> Path:
    """Replace a leading `~`. Shells do not expand it in an option such as `input=~/x.mat`."""
    # Path.expanduser raises on a name such as "~draft.mat", where this leaves it alone.
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces `path` once the block ends without an error."""
    target = Path(os.path.realpath(expand_home(path)))  # write through a link, not over it
    temporary = target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.tmp"
    with explained(f"Cannot write {path}"):
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        try:
            # Not tempfile, whose files only their owner may read.
            with temporary.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            _replace(temporary, target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def _replace(temporary: Path, target: Path) -> None:
    for seconds in _RETRY_SECONDS:
        with suppress(PermissionError):
            temporary.replace(target)
            return
        time.sleep(seconds)
    try:
        temporary.replace(target)
    except PermissionError as error:
        # The folder is not the cause, since the temporary file was written in it.
        raise FileInUseError(
            f"Cannot replace {target}: it is open in another program, such as Excel, or it is "
            "read-only. Close it there, or make it writable."
        ) from error


def write_text(path: Path, text: str) -> None:
    """Write `text` atomically, as UTF-8."""
    with atomic_write(path) as stream:
        # A path whose name is not valid UTF-8 must not cost a run its record.
        stream.write(text.encode("utf-8", errors="backslashreplace"))


def make_folder(path: Path) -> None:
    """Create the folder and its parents, and check that files can be written in it."""
    folder = expand_home(path)
    with explained(f"Cannot write in the folder {path}"):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"\0")


@contextmanager
def explained(failure: str) -> Iterator[None]:
    """Turn an OSError into `failure`, with its cause and how to fix it."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            cause = "the disk or your quota is full. Free some space, or write to another disk"
        elif error.errno in (errno.EEXIST, errno.ENOTDIR):
            cause = "a file stands where a folder should be. Choose another path"
        else:
            cause = f"{error.strerror or error}. Choose a folder that you can write in"
        raise InputError(f"{failure}: {cause}.") from error
