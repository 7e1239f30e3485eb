"""Working through a run's points, in this process or in workers, with one progress bar."""

import logging
import multiprocessing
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
from ntfas_torch.experiments.user_code import find_user_code

_SECONDS_BETWEEN_TABLES = 5.0
_WORTH_FORKING, _WORTH_SPAWNING = 3.0, 12.0
"""Workers are started if at least this many seconds of work are left."""
_MOST_SAMPLES_PER_SECOND = 1e8
"""About how many samples of Y `fast` processes in a second, on one core."""

log = logging.getLogger(__name__)


def worker_count(asked: int | None, cases: Sequence[Case], jobs: int) -> int:
    """How many processes may compute, where the user `asked` for a number or for auto (None)."""
    scenarios = [case.scenario for case in cases]
    obstacle = None
    if any(each.device.type != "cpu" for each in scenarios):
        obstacle = "A GPU is driven by one process"
    elif not all(each.repeatable for each in scenarios):
        obstacle = "Workers would repeat the channel's own random numbers"
    if obstacle and asked not in (None, 1):
        raise InputError(f"{obstacle}. Use workers=auto.")
    if obstacle or asked is None:
        return 1 if obstacle else usable_cores(jobs)
    if asked > 1 and multiprocessing.current_process().daemon:
        log.warning("This process is a daemon, which may not start workers. It works alone.")
        return 1
    if asked > (cores := loky.cpu_count()):
        log.warning(
            f"{asked} workers share {cores} cores, so the times in the column seconds are too long."
        )
    return asked


def score_points(
    cases: Sequence[Case],
    points: Sequence[Sequence[Point]],
    build: Callable[[int], Case],
    count: int,
    only_if_long: bool,
) -> Generator[None, None, None]:
    """Score in this process, until the size or the speed shows that `count` workers would help."""

    def here() -> Generator[tuple[int, float], None, None]:
        for case, own in zip(cases, points, strict=True):
            for start, stop, due in steps(case, own):
                began = time.monotonic()
                scores = score_frames(case, start, stop, [point.snr_db for point in due])
                for point, each in zip(due, scores, strict=True):
                    point.add(each)
                    yield len(each), time.monotonic() - began
                    began = time.monotonic()

    if count > 1 and (owner := find_user_code(cases).generator_owner):
        count = 1
        log.warning(
            f"{owner} has a random generator of its own. Each worker would get a copy and repeat "
            "the same numbers, so the run stays in one process. To use workers, take random "
            "numbers from `draws`, or from the global generator of PyTorch or NumPy."
        )
    worth = _WORTH_FORKING if count > 1 and workers.can_fork(cases) else _WORTH_SPAWNING
    if count == 1 or (only_if_long and _least_seconds(cases, points) < worth):
        with closing(here()) as work:
            for frames, seconds in work:
                yield
                left = sum(point.left for row in points for point in row)
                if count > 1 and left > frames and left * seconds / frames > worth:
                    break
            else:
                return
    try:
        yield from workers.score_in_workers(cases, points, build, count)
    except workers.NoWorkersError as error:
        log.warning(f"The run goes on in one process. {error}")
        yield from (None for _ in here())


def _least_seconds(cases: Sequence[Case], points: Sequence[Sequence[Point]]) -> float:
    """The least time that the rest takes. Points with a target may stop at once, and count as 0."""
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
