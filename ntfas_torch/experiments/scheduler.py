"""Working through a run's points, in this process or in workers, with one progress bar."""

import logging
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing

import loky
from tqdm import tqdm

from ntfas_torch.errors import InputError
from ntfas_torch.experiments import workers
from ntfas_torch.experiments.case import Case
from ntfas_torch.experiments.cores import usable_cores
from ntfas_torch.experiments.monte_carlo import Point, score_frames, steps

_SECONDS_BETWEEN_TABLES = 5.0
_WORTH_FORKING, _WORTH_SPAWNING = 3.0, 20.0
"""The seconds of work that are left, from which starting workers pays."""
_MOST_SAMPLES_PER_SECOND = 1e8
"""About what `fast` takes in on one core."""

log = logging.getLogger(__name__)


def worker_count(asked: int | None, cases: Sequence[Case], jobs: int) -> int:
    scenarios = [case.scenario for case in cases]
    obstacle = None
    if any(each.device.type != "cpu" for each in scenarios):
        obstacle = "A GPU is driven by one process"
    elif not all(each.repeatable for each in scenarios):
        obstacle = "Workers would repeat the channel's own random numbers"
    if asked is None:
        return 1 if obstacle else usable_cores(jobs)
    if asked > 1 and obstacle:
        raise InputError(f"{obstacle}. Use workers=auto.")
    if asked > (cores := loky.cpu_count()):
        log.warning(
            f"{asked} workers take turns on {cores} cores, which inflates the column seconds."
        )
    return asked


def score_points(
    cases: Sequence[Case],
    points: Sequence[Sequence[Point]],
    build: Callable[[int], Case],
    count: int,
    only_if_long: bool,
) -> Generator[None, None, None]:
    """Score in this process, until the size or the pace shows that `count` workers would pay."""

    def here() -> Generator[tuple[int, float], None, None]:
        for case, own in zip(cases, points, strict=True):
            for start, stop, due in steps(case, own):
                began = time.monotonic()
                scores = score_frames(case, start, stop, [point.snr_db for point in due])
                for point, each in zip(due, scores, strict=True):
                    point.add(each)
                    yield len(each), time.monotonic() - began
                    began = time.monotonic()

    worth = _WORTH_FORKING if workers.FORKS else _WORTH_SPAWNING
    if count == 1 or (only_if_long and _least_seconds(cases, points) < worth):
        with closing(here()) as work:
            for frames, seconds in work:
                yield
                left = sum(point.left for row in points for point in row)
                if count > 1 and left > frames and left * seconds / frames > worth:
                    break
            else:
                return
    yield from workers.score_in_workers(cases, points, build, count)


def _least_seconds(cases: Sequence[Case], points: Sequence[Sequence[Point]]) -> float:
    """What is left takes at least this long. A point with a target may stop at any moment."""
    samples = sum(
        point.left * len(case.methods) * case.scenario.system.rows * case.scenario.system.symbols
        for case, own in zip(cases, points, strict=True)
        for point in own
        if case.target_errors is None
    )
    return samples / _MOST_SAMPLES_PER_SECOND


def show_progress(work: Iterator[None], points: Sequence[Point], save: Callable[[], None]) -> None:
    total = sum(len(point.case.frames) for point in points)
    left, next_table = sum(point.left for point in points), 0.0
    interval = 0.1 if sys.stderr.isatty() else 30
    with tqdm(total=total, initial=total - left, unit="frame", mininterval=interval) as bar:
        for _ in work:
            before, left = left, sum(point.left for point in points)
            bar.update(before - left)
            if (start := time.monotonic()) > next_table:
                save()
                # Summaries take longer as a run grows, and are kept to a small share of it.
                taken = time.monotonic() - start
                next_table = start + max(_SECONDS_BETWEEN_TABLES, min(50 * taken, 600))
