"""One run's batches, spread over processes. They only compute: the parent alone writes."""

import faulthandler
import logging
import multiprocessing
import os
import random
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from typing import Any

import loky
import numpy as np
import torch

from ntfas_torch.allocator import keep_freed_memory
from ntfas_torch.errors import InputError
from ntfas_torch.experiments.case import Case
from ntfas_torch.experiments.monte_carlo import Point, score_frames, steps

FORKS = sys.platform == "linux"
"""A fork starts at once, with PyTorch loaded. On other systems it is unsafe or does not exist."""

_cases: dict[int, Case] = {}
_build: list[Callable[[int], Case]] = []


class WorkerError(InputError):
    """A worker has died."""


def score_in_workers(
    cases: Sequence[Case],
    points: Sequence[Sequence[Point]],
    build: Callable[[int], Case],
    workers: int,
) -> Iterator[None]:
    """Score what the `points` of each case lack, and yield whenever some scores are stored.

    A worker that is not forked builds its own cases, with `build(index)`.
    """
    pending: deque[tuple[list[Point], Future]] = deque()

    def store_oldest() -> None:
        own, future = pending.popleft()
        scores, caught = future.result()
        for message, category in caught:
            warnings.warn(message, category, stacklevel=2)
        for point, each in zip(own, scores, strict=True):
            point.add(each)

    with _pool(cases, build, workers) as pool:
        for index, start, stop, own in _tasks(cases, points, workers):
            with warnings.catch_warnings():
                # The other threads, of BLAS and of a notebook, hold nothing that a worker needs.
                warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
                future = pool.submit(_work, index, start, stop, [point.snr_db for point in own])
            pending.append((own, future))
            # Scores are stored in the frames' order, so more tasks wait than can run.
            if len(pending) >= 2 * workers:
                store_oldest()
                yield
        while pending:
            store_oldest()
            yield


def _tasks(
    cases: Sequence[Case], points: Sequence[Sequence[Point]], workers: int
) -> Iterator[tuple[int, int, int, list[Point]]]:
    """A batch at all its SNRs, or towards the end at some of them, so that all finish together."""
    left = sum(
        -(-max(point.left for point in own) // case.batch_size)
        for case, own in zip(cases, points, strict=True)
    )
    for index, (case, own) in enumerate(zip(cases, points, strict=True)):
        for start, stop, due in steps(case, own):
            parts, left = -(-4 * workers // max(left, 1)), left - 1
            for first in range(min(parts, len(due))):
                yield index, start, stop, due[first::parts]


@contextmanager
def _pool(cases: Sequence[Case], build: Callable[[int], Case], workers: int) -> Iterator[Any]:
    lifeline, parent_end = multiprocessing.Pipe(duplex=False)
    inherited = (dict(enumerate(cases)), parent_end) if FORKS else ({}, None)
    pool = loky.ProcessPoolExecutor(
        workers,
        context=multiprocessing.get_context("fork") if FORKS else None,
        initializer=_start,
        initargs=(build, lifeline, *inherited),
        env=None if FORKS else {"OMP_NUM_THREADS": "1"},
    )
    try:
        yield pool
    except BrokenProcessPool as error:
        raise WorkerError(
            "A worker process died, perhaps for lack of memory. Use fewer workers, as in "
            "workers=1, or a lower memory_mb."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)
        parent_end.close()
        lifeline.close()


def _start(
    build: Callable[[int], Case], lifeline: Any, cases: dict[int, Case], parent_end: Any
) -> None:
    if parent_end is not None:
        parent_end.close()
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    # The parent decides what a signal means, also where it goes to the whole group.
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    faulthandler.enable(2)  # loky would take sys.stderr, and die if that is redirected to memory
    logging.getLogger("ntfas_torch").setLevel(logging.ERROR)  # the parent has said it all
    torch.set_num_threads(1)
    keep_freed_memory()
    # Forks would otherwise hand a user's receiver the same random numbers.
    torch.seed()
    np.random.seed()  # noqa: NPY002
    random.seed()
    _build[:] = [build]
    _cases.update(cases)


def _end_with_parent(lifeline: Any) -> None:
    """Nothing is ever sent. The pipe closes when the parent ends, however that happens."""
    with suppress(EOFError, OSError):
        lifeline.recv()
    os._exit(1)


def _work(
    index: int, start: int, stop: int, snr_db: list[float]
) -> tuple[list[np.ndarray], list[tuple[str, type[Warning]]]]:
    if index not in _cases:
        with warnings.catch_warnings(action="ignore"):
            _cases[index] = _build[0](index)
    with warnings.catch_warnings(record=True) as caught:
        scores = list(score_frames(_cases[index], start, stop, snr_db))
    return scores, [(str(each.message), each.category) for each in caught]
