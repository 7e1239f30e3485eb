"""Runs one job in several processes, none of which outlives the process that started them.

They are plain subprocesses. Lightning would use those of `multiprocessing`, which run the user's
script again, cannot start from a worker of joblib, and go on when their parent is stopped.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ntfas_torch import plugins
from ntfas_torch.errors import InputError

_JOB, _FAILURE = "job", "failure"
_POLL_SECONDS = 0.05
_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import _rank; _rank()"


def run_ranks(job: Callable[[], None], count: int, scratch: Path) -> None:
    """Call `job` in `count` processes, which differ in LOCAL_RANK. Raise the first failure."""
    try:
        (scratch / _JOB).write_bytes(plugins.pickled(job))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"devices={count} has to copy your module or channel to other processes, and cannot: "
            f"{error}. Use devices=1."
        ) from error
    ranks: list[subprocess.Popen[bytes]] = []
    try:
        for rank in range(count):
            ranks.append(_start(rank, count, scratch))
        while None in (codes := [process.poll() for process in ranks]) and not any(codes):
            time.sleep(_POLL_SECONDS)
    finally:
        for process in ranks:
            process.kill()
        for process in ranks:
            process.communicate()
    if any(codes):
        raise _failure([code for code in codes if code], scratch / _FAILURE)


def _start(rank: int, count: int, scratch: Path) -> subprocess.Popen[bytes]:
    place = {"RANK": str(rank), "LOCAL_RANK": str(rank), "NODE_RANK": "0", "GROUP_RANK": "0"}
    return subprocess.Popen(
        [sys.executable, "-c", _START, str(scratch), *map(str, sys.path)],
        env={**os.environ, **place, "WORLD_SIZE": str(count)},
        stdin=subprocess.PIPE,  # which ends when this process does, however that comes about
        start_new_session=True,  # Ctrl-C is for the parent alone
    )


def _failure(codes: list[int], report: Path) -> Exception:
    # A rank that is killed reports nothing, and the others only that they have lost it.
    if min(codes) < 0 or not report.exists():
        return InputError(
            f"A training process ended with status {min(codes)}, as it does when memory runs out. "
            "Lower batch_size or devices, or repeat the command to carry on."
        )
    kind, _, message = report.read_text("utf-8").partition("\n")
    if kind == "InputError":
        return InputError(message)
    return RuntimeError(f"A training process failed.\n{message}")


def _rank() -> None:
    scratch = Path(sys.argv[1])
    # On Windows, a thread that waits on standard input itself keeps libraries from loading.
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    try:
        pickle.loads((scratch / _JOB).read_bytes())()
    except BaseException as error:
        text = f"InputError\n{error}" if isinstance(error, InputError) else None
        with suppress(OSError), (scratch / _FAILURE).open("x", encoding="utf-8") as first:
            first.write(text or f"\n{traceback.format_exc()}")
        os._exit(1)  # an orderly end would wait for the other ranks


def _end_with_parent(lifeline: int) -> None:
    os.read(lifeline, 1)
    os._exit(1)
