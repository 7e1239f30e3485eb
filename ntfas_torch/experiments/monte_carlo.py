"""The Monte Carlo loop. It can stop at any moment, and go on from the stored scores."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ntfas_torch.experiments.batches import batch_end
from ntfas_torch.experiments.case import Case
from ntfas_torch.experiments.scoring import score_batch
from ntfas_torch.results.progress import frames_left, frames_to_keep
from ntfas_torch.results.store import ScoreFile


class Point:
    """The progress of one SNR point."""

    def __init__(self, case: Case, snr_db: float, file: ScoreFile) -> None:
        self.case, self.snr_db, self.file = case, snr_db, file
        self._refresh()

    def add(self, scores: np.ndarray) -> None:
        """Store the next frames' scores, as far as the point still needs them."""
        if self.left:
            keep = frames_to_keep(self.file.read(), scores, self.case.target_errors)
            self.file.append(scores[:keep])
            self._refresh()

    def _refresh(self) -> None:
        scores = self.file.read()
        self.done = len(scores)
        self.left = frames_left(scores, len(self.case.frames), self.case.target_errors)


class Step(NamedTuple):
    """Frames `start` to `stop - 1` of a case, and the SNR points that need them next."""

    start: int
    stop: int
    points: list[Point]


def steps(case: Case, points: Sequence[Point]) -> Iterator[Step]:
    """The batches that are left. Each is planned when it is asked for, and may be stored later."""
    planned = {point: point.done for point in points}
    while running := {p: done for p, done in planned.items() if p.left and done < len(case.frames)}:
        start = min(running.values())
        stop = min(
            len(case.frames),
            batch_end(start, case.batch_size, case.target_errors is not None),
            *(done for done in running.values() if done > start),
        )
        step = Step(start, stop, [point for point, done in running.items() if done == start])
        planned |= dict.fromkeys(step.points, stop)
        yield step


@torch.no_grad()
def score_frames(
    case: Case, start: int, stop: int, snr_db: Sequence[float]
) -> Iterator[np.ndarray]:
    """The scores at each SNR. Channels, symbols and noise are drawn once, and serve them all."""
    batch = case.batch(start, stop - start)
    for each in snr_db:
        yield score_batch(case, batch, each)


def sweep(case: Case, files: Sequence[ScoreFile]) -> Iterator[int]:
    """Score the frames that `files` lack. Yields the number left, before and after each batch."""
    points = [Point(case, *pair) for pair in zip(case.snr_db, files, strict=True)]
    yield sum(point.left for point in points)
    for start, stop, own in steps(case, points):
        scores = score_frames(case, start, stop, [point.snr_db for point in own])
        for point, each in zip(own, scores, strict=True):
            point.add(each)
            yield sum(point.left for point in points)
