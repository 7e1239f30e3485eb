"""Saving several figures at once. Matplotlib itself uses only one core."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch

_MOST_PROCESSES = 8


def run_all(jobs: Sequence[Callable[[], object]]) -> None:
    """Call each job, some of them in forks. A job writes files, and may be repeated.

    The jobs of a fork that fails are repeated here, so their errors reach the user as usual.
    """
    count = max(min(len(jobs), _processes()), 1)
    shares = [jobs[first::count] for first in range(count)]
    forks = [_in_a_fork(share) for share in shares[1:]]
    try:
        for job in shares[0]:
            job()
    finally:
        done = [_has_succeeded(fork) for fork in forks]
    for share, is_done in zip(shares[1:], done, strict=True):
        for job in () if is_done else share:
            job()


def _processes() -> int:
    """Two for each core, so that three figures on two cores end together."""
    if sys.platform != "linux":  # elsewhere a fork is unsafe or does not exist
        return 1
    cores = min(torch.get_num_threads(), len(os.sched_getaffinity(0)))
    return 1 if cores == 1 else min(2 * cores, _MOST_PROCESSES)


def _in_a_fork(jobs: Sequence[Callable[[], object]]) -> int | None:
    """Start the jobs, and return the process number, or None if the system has none to spare."""
    try:
        # Python warns of other threads, but drawing needs nothing that they hold.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            if process := os.fork():
                return process
    except OSError:
        return None
    try:
        for job in jobs:
            job()
        os._exit(0)
    finally:
        os._exit(1)


def _has_succeeded(process: int | None) -> bool:
    with suppress(ChildProcessError):
        return process is not None and os.waitpid(process, 0)[1] == 0
    return False
