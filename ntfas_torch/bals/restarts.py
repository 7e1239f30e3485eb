"""Starting again where alternating least squares has stalled far from the solution.

From a random start, a few frames in 10,000 stall on a plateau or at a saddle point of the cost,
with one user missing from the fit. It happens more often if one user is weak. Each such frame has
an NMSE above 0 dB, so a single one ruins the mean of thousands.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.loop import Data, State, frames_of
from ntfas_torch.linalg import energy, identity_like, positive, row_gram

RESTARTS = 4
_LEAST_LIMIT = 100
"""With a lower `max_iterations`, the user wants to limit the work, so there are no restarts."""
_ROWS_LOOKED_AT = 16
_SUSPICIOUS_DEVIATIONS = 5.0


def restarts_within(max_iterations: int, restarts: int) -> int:
    """The restarts that go with this limit on the iterations."""
    return restarts if max_iterations >= _LEAST_LIMIT else 0


def best_of_attempts(
    attempt: Callable[[Data, int], tuple[State, Tensor, Tensor]],
    is_stuck: Callable[[Data, State], Tensor],
    data: Data,
    restarts: int,
) -> tuple[State, Tensor, Tensor]:
    """`attempt(data, 0)`, and up to `restarts` more for the frames that stop while stuck.

    An attempt returns what `iterate` does, with a state that has a `residual`. Each frame keeps
    its best fit, and counts the iterations of all its attempts. One that is still stuck after the
    last has not converged.
    """
    best, iterations, converged = attempt(data, 0)
    if restarts == 0 or len(converged) == 0:
        return best, iterations, converged
    stuck = is_stuck(data, best).nonzero().squeeze(1)
    for number in range(1, restarts + 1):
        if len(stuck) == 0:
            break
        own = frames_of(data, stuck)
        state, more, settled = attempt(own, number)
        iterations = iterations.index_add(0, stuck, more)
        gain = 1 - state.residual / best.residual[stuck]  # type: ignore[attr-defined]
        better = gain > 0
        converged = converged.index_copy(0, stuck[better], settled[better])
        fields: list[Any] = [
            None if old is None or new is None else old.index_copy(0, stuck[better], new[better])
            for old, new in zip(best, state, strict=True)
        ]
        best = type(best)(*fields)
        # Where two starts agree, it is the data that do not fit the model.
        stuck = stuck[is_stuck(own, frames_of(best, stuck)) & (gain.abs() > 1e-3)]
    return best, iterations, converged.index_fill(0, stuck, False)


@torch.no_grad()
def misses_a_user(samples: Tensor, adjoint: Tensor, symbols: Tensor, tolerance: float) -> Tensor:
    """Whether the fit A X of Y seems to leave out a user (B,), from A^H (B, K, I*P*M)."""
    left_by_tolerance = 10 * tolerance * symbols.shape[1] / samples.shape[1]
    return _repeats_a_user(symbols) | leaves_a_signal(samples, adjoint, symbols, left_by_tolerance)


def _repeats_a_user(symbols: Tensor) -> Tensor:
    """Whether the rows of X are far closer to dependent than random ones would be.

    If a user is too weak to show in the residual, its row has usually become a copy of a strong
    user's row. For K random rows of length T, the least eigenvalue of the correlation matrix is
    near (1 - sqrt(K / T))².
    """
    users, length = symbols.shape[1:]
    least = 0.2 * max(1 - (users / length) ** 0.5, 0) ** 2
    gram = row_gram(symbols)
    lowered = gram * (1 - least * identity_like(gram))
    return (torch.linalg.cholesky_ex(lowered).info != 0) & (length > users)


def leaves_a_signal(samples: Tensor, adjoint: Tensor, symbols: Tensor, share: float) -> Tensor:
    """Whether E = Y - A X has a stronger direction than white noise would (B,), from a few rows.

    For r rows of T white samples, |E E^H|² / |E|⁴ is near 1/r + 1/T, with a deviation of about
    2 / (r T). A direction that holds a share s of the energy adds s². One that holds less than
    `share` is not reported.
    """
    rows, length = samples.shape[1:]
    chosen = np.random.default_rng(0).permutation(rows)[:_ROWS_LOOKED_AT]
    index = torch.as_tensor(chosen, device=samples.device)
    seen = samples.index_select(1, index)
    left = torch.baddbmm(seen, adjoint.index_select(2, index).mH, symbols, alpha=-1)
    gram = row_gram(left)
    total = gram.diagonal(dim1=1, dim2=2).real.sum(1)
    colour = energy(gram * positive(total).reciprocal()[:, None, None])

    # The fit has taken up to K dimensions from each side of the noise.
    users = symbols.shape[1]
    height, width = min(len(chosen), max(rows - users, 1)), max(length - users, 1)
    white = 1 / height + 1 / width + _SUSPICIOUS_DEVIATIONS * 2 / (height * width)
    rounding = torch.finfo(total.dtype).eps * energy(symbols) * energy(adjoint) * len(chosen) / rows
    return (colour > white + share**2) & (total > rounding)
