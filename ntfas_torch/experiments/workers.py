"""One run's batches, spread over processes. Workers only compute, and the parent alone writes.

A fork starts at once, but it has none of its parent's threads, so code that relies on a thread pool
would hang in it. Workers are therefore forked only if all code of the run is this package's own.
Otherwise they start as new interpreters, and get a copy of the user's objects.
"""

import faulthandler
import functools
import logging
import math
import multiprocessing
import os
import random
import signal
import sys
import threading
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import cloudpickle
import loky
import numpy as np
import torch
from loky import process_executor

from ntfas_torch.allocator import keep_freed_memory
from ntfas_torch.errors import InputError
from ntfas_torch.experiments.case import Case
from ntfas_torch.experiments.monte_carlo import Point, score_frames, steps
from ntfas_torch.experiments.user_code import find_user_code
from ntfas_torch.plugins import pickled

FORKS = sys.platform == "linux"
"""On other systems a fork is unsafe or does not exist."""

_cases: dict[int, Case] = {}
"""In a worker, the cases that it has so far."""


class WorkerError(InputError):
    """A worker has died."""


class NoWorkersError(InputError):
    """The user's code cannot run in workers. The run can go on in one process."""


class _Task(NamedTuple):
    """Frames `start` to `stop - 1` of one case, at some SNRs."""

    case: int
    start: int
    stop: int
    snr_db: list[float]


class _Reply(NamedTuple):
    """The scores at each SNR of a task, or else the traceback of the exception that it raised."""

    scores: list[np.ndarray]
    warnings: list[tuple[str, type[Warning]]]
    failure: str = ""


def can_fork(cases: Sequence[Case]) -> bool:
    """Whether the workers of these cases are forked. loky allows no fork in one of its workers."""
    is_in_loky = getattr(process_executor, "_CURRENT_DEPTH", 0) > 0
    return FORKS and not is_in_loky and not find_user_code(cases).is_present


def score_in_workers(
    cases: Sequence[Case],
    points: Sequence[Sequence[Point]],
    build: Callable[[int], Case],
    workers: int,
) -> Iterator[None]:
    """Score what the `points` of each case lack, and yield whenever some scores are stored.

    `build(index)` makes a case anew, for a worker that neither inherits nor is sent it.
    """
    pending: deque[tuple[_Task, list[Point], Future[_Reply]]] = deque()

    def store_oldest() -> None:
        task, own, future = pending.popleft()
        reply = future.result()
        if reply.failure:
            # Not every exception can be pickled. Repeating the task here raises the user's own.
            list(score_frames(cases[task.case], *task[1:]))
            raise NoWorkersError(f"A batch failed in a worker, but not here:\n{reply.failure}")
        for message, category in reply.warnings:
            warnings.warn(message, category, stacklevel=2)
        for point, each in zip(own, reply.scores, strict=True):
            point.add(each)

    with _pool(cases, build, workers) as submit:
        for task, own in _tasks(cases, points, workers):
            pending.append((task, own, submit(task)))
            # Scores are stored in the frames' order. Tasks that wait keep the workers busy while a
            # slow one runs, but are wasted if their point reaches its target of errors.
            while len(pending) >= workers * (2 if cases[task.case].target_errors else 8):
                store_oldest()
                yield
        while pending:
            store_oldest()
            yield


def _tasks(
    cases: Sequence[Case], points: Sequence[Sequence[Point]], workers: int
) -> Iterator[tuple[_Task, list[Point]]]:
    """One task for each batch. The last batches are split by SNR, so that no worker is idle."""
    left = sum(
        -(-max(point.left for point in own) // case.batch_size)
        for case, own in zip(cases, points, strict=True)
    )
    for index, (case, own) in enumerate(zip(cases, points, strict=True)):
        for start, stop, due in steps(case, own):
            parts, left = -(-4 * workers // max(left, 1)), left - 1
            for first in range(min(parts, len(due))):
                part = due[first::parts]
                yield _Task(index, start, stop, [point.snr_db for point in part]), part


@contextmanager
def _pool(
    cases: Sequence[Case], build: Callable[[int], Case], workers: int
) -> Iterator[Callable[[_Task], Future[_Reply]]]:
    """Start the workers, and yield the function that gives them a task."""
    with ExitStack() as cleanup:
        lifeline, parent_end = map(cleanup.enter_context, multiprocessing.Pipe(duplex=False))
        source = None
        inherited: tuple[dict[int, Case], Any] = {}, None
        if forks := can_fork(cases):
            inherited = dict(enumerate(cases)), parent_end
        else:  # through a file, since a long message would make the workers start one by one
            source = Path(cleanup.enter_context(TemporaryDirectory()), "cases")
            source.write_bytes(_pickled_builder(cases, build))
        pool = loky.ProcessPoolExecutor(
            workers,
            context=multiprocessing.get_context("fork") if forks else None,
            initializer=_start,
            initargs=(lifeline, torch.get_default_dtype(), *inherited),
            env=None if forks else {"OMP_NUM_THREADS": "1"},
        )
        cleanup.callback(pool.shutdown, kill_workers=True)

        def submit(task: _Task) -> Future[_Reply]:
            with warnings.catch_warnings():
                # The other threads, of BLAS and of a notebook, hold nothing that a worker needs.
                warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
                return pool.submit(_work, task, source)

        try:
            yield submit
        except BrokenProcessPool as error:
            raise WorkerError(
                "A worker process died, perhaps for lack of memory. Use fewer workers, as in "
                "workers=1, or a lower memory_mb."
            ) from error


def _pickled_builder(cases: Sequence[Case], build: Callable[[int], Case]) -> bytes:
    """A function from an index to its case, for a new interpreter.

    A user's objects are copied. Built anew, they might differ, as random first weights would.
    """
    try:
        return pickled(list(cases).__getitem__ if find_user_code(cases).is_present else build)
    except Exception as error:  # an object's own __reduce__ may raise anything
        raise NoWorkersError(f"Your objects cannot be copied to workers: {error}.") from error


def _start(lifeline: Any, dtype: torch.dtype, cases: dict[int, Case], parent_end: Any) -> None:
    if parent_end is not None:
        parent_end.close()
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    # The parent decides what a signal means, also where it goes to the whole group.
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    faulthandler.enable(2)  # loky would take sys.stderr, and die if that is redirected to memory
    logging.getLogger("ntfas_torch").setLevel(logging.ERROR)  # the parent has printed the notices
    torch.set_num_threads(1)
    torch.set_default_dtype(dtype)
    keep_freed_memory()
    # Batches grow, and their memory is kept for the next one. loky would take that for a leak.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    _cases.update(cases)


def _end_with_parent(lifeline: Any) -> None:
    """Nothing is ever sent. The pipe closes when the parent ends, however that happens."""
    with suppress(EOFError, OSError):
        lifeline.recv()
    os._exit(1)


def _work(task: _Task, source: Path | None) -> _Reply:
    try:
        if task.case not in _cases:
            assert source is not None
            with warnings.catch_warnings(action="ignore"):
                _cases[task.case] = _builder(source)(task.case)
        _seed_global_generators()
        with warnings.catch_warnings(record=True) as caught:
            scores = list(score_frames(_cases[task.case], *task[1:]))
    except Exception:
        return _Reply([], [], traceback.format_exc())
    return _Reply(scores, [(str(each.message), each.category) for each in caught])


@functools.cache
def _builder(source: Path) -> Callable[[int], Case]:
    return cloudpickle.loads(source.read_bytes())


def _seed_global_generators() -> None:
    """Give each task other random numbers, even if a user's module sets a seed when imported."""
    torch.default_generator.seed()
    np.random.seed()  # noqa: NPY002
    random.seed()
