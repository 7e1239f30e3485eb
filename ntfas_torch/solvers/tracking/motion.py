"""The prior of a moving user's channel: a weighted sum of a few smooth curves over the frame."""

import math

import numpy as np

_SLOWEST = 0.015
"""Below this Doppler shift, a further hypothesis gains almost nothing."""


def doppler_ladder(limit: float) -> list[float]:
    """The Doppler shifts that are tried: `limit`, half of it, a quarter and so on, and then 0."""
    ladder = [limit] if limit > 0 else []
    while ladder and ladder[-1] / 2 >= _SLOWEST:
        ladder.append(ladder[-1] / 2)
    return [*ladder, 0.0]


def jakes_curves(doppler: float, slots: int, neglected: float = 1e-6) -> np.ndarray:
    """Real U (slots, Q) with U U^T = J0(2 pi doppler (tau - tau')), in as few columns as will do.

    So a channel of unit power is U g, with independent g of unit variance. We write J0 as a mean
    over angles of arrival, which avoids decomposing a large matrix of slots by slots. At most the
    `neglected` share of the channel's power lies outside the curves.
    """
    paths = math.ceil(4 * doppler) + 8
    shifts = doppler * np.cos(np.pi * (np.arange(paths) + 0.5) / paths)
    angles = 2 * np.pi * np.outer(np.arange(slots) / slots, shifts)
    waves = np.hstack([np.cos(angles), np.sin(angles)]) / math.sqrt(paths)
    curves, sizes, _ = np.linalg.svd(waves, full_matrices=False)
    from_here_on = np.cumsum(sizes[::-1] ** 2)[::-1] / slots
    return (curves * sizes)[:, from_here_on > neglected]
