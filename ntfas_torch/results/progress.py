"""How far a run has come."""

from pathlib import Path

import numpy as np

from ntfas_torch.results.record import RunRecord
from ntfas_torch.results.store import ScoreFile

STOPPING_STRIDE = 128
"""`target_errors` is checked after each group of this many frames, whatever the batch size."""


def frames_left(scores: np.ndarray, frames: int, target_errors: int | None) -> int:
    """How many more frames a point needs: none once every receiver has reached the target."""
    if target_errors and len(scores) % STOPPING_STRIDE == 0:
        totals = [errors.sum(dtype=np.int64) for errors in _counted_errors(scores)]
        if min(totals, default=0) >= target_errors:
            return 0
    return max(frames - len(scores), 0)


def frames_to_keep(stored: np.ndarray, batch: np.ndarray, target_errors: int | None) -> int:
    """How many frames of `batch`, which follows `stored`, come before the point stops.

    The point stops only at a multiple of `STOPPING_STRIDE` frames. Its result therefore does not
    depend on the batch size.
    """
    new = _counted_errors(batch)
    if not target_errors or not new:
        return len(batch)
    before = [each.sum(dtype=np.int64) for each in _counted_errors(stored)] or [0] * len(new)
    totals = np.cumsum(np.column_stack([before, np.stack(new)]), axis=1, dtype=np.int64)
    checks = np.arange(-len(stored) % STOPPING_STRIDE, len(batch) + 1, STOPPING_STRIDE)
    reached = checks[totals[:, checks].min(axis=0) >= target_errors]
    return int(reached[0]) if len(reached) else len(batch)


def is_finished(folder: Path, run: RunRecord) -> bool:
    return not any(
        frames_left(ScoreFile(folder, index, point).read(), len(case.frames), run.target_errors)
        for index, case in enumerate(run.cases)
        for point in range(len(case.snr_db))
    )


def _counted_errors(scores: np.ndarray) -> list[np.ndarray]:
    """For each receiver that detects symbols: its word errors (F,), or else its bit errors."""
    counted = []
    for receiver in scores.dtype.names or ():
        fields = scores.dtype[receiver].names or ()
        kinds = [kind for kind in ("word_errors", "bit_errors") if kind in fields]
        counted += [scores[receiver][kind] for kind in kinds[:1]]
    return counted
