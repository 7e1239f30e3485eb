"""How far a run has come."""

import numpy as np

STOPPING_STRIDE = 128
"""`target_errors` is looked at after every so many frames, whatever the batch size."""


def frames_left(scores: np.ndarray, frames: int, target_errors: int | None) -> int:
    """How many more frames a point needs: none once every receiver has reached the target."""
    if target_errors and len(scores) % STOPPING_STRIDE == 0:
        receivers = [scores[name] for name in scores.dtype.names or ()]
        counting = [own for own in receivers if "bit_errors" in (own.dtype.names or ())]
        errors = [own["bit_errors"].sum() for own in counting]
        if min(errors, default=0) >= target_errors:
            return 0
    return max(frames - len(scores), 0)
