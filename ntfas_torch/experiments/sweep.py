"""The Monte Carlo loop. It can stop at any moment, and go on from the stored scores."""

from collections.abc import Iterator, Sequence

import torch

from ntfas_torch.experiments.case import Case
from ntfas_torch.experiments.contenders import Trial
from ntfas_torch.experiments.scoring import score_batch
from ntfas_torch.results.progress import STOPPING_STRIDE, frames_left
from ntfas_torch.results.store import ScoreFile


class _Point:
    """The progress of one SNR point."""

    def __init__(self, case: Case, snr_db: float, file: ScoreFile) -> None:
        self.case, self.snr_db, self.file = case, snr_db, file
        self.refresh()

    def refresh(self) -> None:
        scores = self.file.read()
        self.done = len(scores)
        self.left = frames_left(scores, len(self.case.frames), self.case.target_errors)


def sweep(case: Case, files: Sequence[ScoreFile]) -> Iterator[int]:
    """Score the frames that `files` lack. Yields the number left, before and after each batch.

    A batch of channels, symbols and noise is drawn once, and serves every SNR and contender.
    """
    points = [_Point(case, *pair) for pair in zip(case.snr_db, files, strict=True)]
    yield sum(point.left for point in points)
    while running := [point for point in points if point.left > 0]:
        start = min(point.done for point in running)
        # Batches keep to one grid, so that a resumed run repeats even the unbroken one's rounding.
        strides = [case.batch_size, *([STOPPING_STRIDE] if case.target_errors else [])]
        stop = min(
            len(case.frames),
            *(start + stride - start % stride for stride in strides),
            *(point.done for point in running if point.done > start),
        )
        draws = case.scenario.draws(case.frames.start + start, stop - start)
        with torch.no_grad():
            trial = Trial(draws, case.scenario.truth(draws))
        for point in (point for point in running if point.done == start):
            with torch.no_grad():
                scores = score_batch(case, trial, point.snr_db)
            point.file.append(scores)
            point.refresh()
            yield sum(point.left for point in points)
        del trial  # before the next is drawn
