"""Up to three attempts at a frame, from different starts. Each frame keeps its likeliest result.

1. The first start comes from the factorisation of Y at rank K. It allows for any offset and
   motion, but it needs a fair SNR and many more symbols than users.
2. The second start is the solution of a static receiver. That has far fewer unknowns, so it works
   at a lower SNR, in short frames, and where rows of X are dependent.
3. The third start continues from the best result so far without decisions. This frees a frame
   that is stuck at wrong decisions.

Most frames need only the first.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ntfas_torch.bals.loop import iterate
from ntfas_torch.bals.problem import Batch, Solution
from ntfas_torch.linalg import inverse, real_diagonal, row_gram
from ntfas_torch.solvers.tracking.acquisition import MOST_CLEAN_VARIANCE, Acquisition
from ntfas_torch.solvers.tracking.em import TrackRounds, TrackState
from ntfas_torch.solvers.tracking.subsets import either, revised

_MOST_ROUNDS = 4
_MOST_UNEXPLAINED = 0.1
"""Hardware errors leave less than this share of the power, and a wrong offset leaves more."""
_SURE_FREE_ERROR, _HOPELESS_FREE_ERROR = 0.2, 2.0
"""The first start is reliable below the first value of `_free_error`, and not above the second."""
_MOST_STATIC_OFFSET = 0.15
"""The second start is reliable up to this offset, in cycles per frame."""


def best_fit(
    rounds: TrackRounds, batch: Batch, found: Acquisition, static: Callable[[Batch], Solution]
) -> TrackState:
    """The likeliest fit. `found` gives the first start, and the receiver `static` the second."""

    def from_static(batch: Batch, fit: TrackState) -> TrackState:
        return rounds.static_start(batch, static(batch).symbols, fit.noise_variance)

    def attempt(
        start: Callable[[Batch, TrackState], TrackState], batch: Batch, old: TrackState
    ) -> TrackState:
        new = iterate(rounds, batch, start(batch, old), _MOST_ROUNDS)[0]
        with torch.no_grad():
            is_better = rounds.log_likelihood(batch, new) > rounds.log_likelihood(batch, old)
        return either(is_better, new, old)._replace(iterations=old.iterations + new.iterations)

    fit = iterate(rounds, batch, rounds.start(batch, found), _MOST_ROUNDS)[0]
    assert fit.unexplained is not None
    is_sure = (_free_error(batch, fit) < _SURE_FREE_ERROR) & (fit.unexplained < _MOST_UNEXPLAINED)
    fit = revised(partial(attempt, from_static), ~(is_sure & fit.on_points), fit, batch, fit)
    return revised(partial(attempt, rounds.blind_start), ~fit.on_points, fit, batch, fit)


def is_out_of_reach(batch: Batch, fit: TrackState) -> Tensor:
    """Whether a frame (B,) is too noisy for the first start, and too far off for the second.

    Such a frame is often lost. Its residual does not show that, because in so much noise a wrong
    result explains Y nearly as well as the right one.
    """
    is_noisy = fit.variance.amax((1, 2)) > MOST_CLEAN_VARIANCE
    has_offsets = fit.track.cfo.abs().amax(1) > _MOST_STATIC_OFFSET
    return is_noisy & has_offsets & (_free_error(batch, fit) > _HOPELESS_FREE_ERROR)


@torch.no_grad()
def _free_error(batch: Batch, fit: TrackState) -> Tensor:
    """The NMSE (B,) of the worst column of A, if A were fitted to the symbols without a model."""
    spread = real_diagonal(inverse(row_gram(fit.symbols)))
    return (batch.samples.shape[1] * fit.variance[..., 0] * spread).amax(1)
