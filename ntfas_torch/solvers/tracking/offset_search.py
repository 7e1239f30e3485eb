"""Telling users apart by their codes, when each code rotates with an unknown frequency offset.

After Y ≈ Z V at rank K, with Z^H Z = I, each column of A is Z b for some vector b. From one visit
of a port to the next, user k's column follows C[i,k] exp(2 pi j eps i / I). For each user and each
offset eps on a grid there is a matrix M, such that b^H M b is the energy that does not follow this
code. The phase that the offset adds within a block counts as a part of the channel.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ntfas_torch.bals.least_squares import rows_by_target
from ntfas_torch.linalg import energy, identity_like, inverse, positive, row_gram
from ntfas_torch.model.schedule import Schedule

_GRID_STEP = 0.05
_GRID_MISFIT = 1e-3
"""The misfit that the grid's step can cause. A smaller misfit carries no information."""
_SWEEPS = 3
_TILT = 0.05
"""A misfit counts this much more at the limit, so the smaller of two equal offsets wins."""


def offset_grid(max_cfo: float) -> np.ndarray:
    """The offsets that are tried, in cycles per frame. 0 is among them."""
    return np.linspace(-max_cfo, max_cfo, 2 * math.ceil(max_cfo / _GRID_STEP) + 1)


class CodeSearch:
    """The matrices M (B, K, offsets, K, K) for the columns of Z, given as `left` (B, K, I*P*M)."""

    def __init__(self, schedule: Schedule, max_cfo: float, left: Tensor) -> None:
        blocks, slots, chains = schedule.frame_shape
        offsets, users = offset_grid(max_cfo), schedule.users
        ports = schedule.sounded_selection
        visits = rows_by_target(ports.ravel()).T  # (N, visits), padded with I*M
        block = visits // chains
        codes = np.pad(schedule.code_values, ((0, 1), (0, 0))).T[:, block]
        codes = codes / np.maximum(np.linalg.norm(codes, axis=-1, keepdims=True), 1e-30)
        rotated = codes[:, None] * np.exp(2j * np.pi * offsets[:, None, None] * block / blocks)

        def table(values: np.ndarray, dtype: torch.dtype | None) -> Tensor:
            return torch.as_tensor(values, dtype=dtype, device=left.device)

        by_visit = left.unflatten(2, (blocks, slots, chains)).permute(0, 2, 4, 1, 3).flatten(1, 2)
        by_port = by_visit[:, table(visits.clip(max=ports.size - 1), None)]  # (B, N, visits, K, P)
        products = row_gram(by_port.flatten(2, 3).conj_physical())
        products = products.unflatten(3, (-1, users)).unflatten(2, (-1, users)).transpose(3, 4)
        weights = table(rotated, left.dtype).flatten(0, 1)
        pairs = (weights.unsqueeze(-1) * weights.conj().unsqueeze(-2)).flatten(1)
        explained = pairs @ products.flatten(1, 3).flatten(2)
        explained = explained.unflatten(2, (users, users)).unflatten(1, (users, len(offsets)))
        self._offsets = table(offsets, left.dtype.to_real())
        self._tilt = 1 + _TILT * (self._offsets / max(max_cfo, _GRID_STEP)).square()
        self._misfits = (1 + _GRID_MISFIT) * identity_like(explained) - explained

    def unmixing(self) -> Tensor:
        """W (B, K, K), such that the rows of W V are the users' symbols, in any order and scale.

        Coordinate ascent on log |det B|² - sum of log b^H M b, with B = W^-1 and each column's best
        M. The determinant keeps two columns from finding the same user.
        """
        inverses = inverse(self._misfits.flatten(1, 2)).contiguous()
        frames, _, users, _ = inverses.shape
        every_frame, identity = (
            torch.arange(frames, device=inverses.device),
            identity_like(inverses),
        )
        unmix = identity.expand(frames, -1, -1)
        for stream in list(range(users)) * _SWEEPS:
            dual = unmix[:, stream].conj_physical()
            best = _quadratic_forms(inverses, dual.unsqueeze(1)).max(1).indices.squeeze(1)
            column = inverses[every_frame, best] @ dual.unsqueeze(-1)
            moved = unmix @ (column * positive(energy(column)).rsqrt()[:, None, None])
            # The inverse of B with this column replaced, by Sherman and Morrison.
            pivot = unmix[:, stream, None] / moved[:, stream, None]
            unmix = unmix - (moved - identity[stream, :, None]) * pivot
        return unmix

    def identify(self, unmix: Tensor, frames: Any = slice(None)) -> tuple[Tensor, Tensor]:
        """The rows of W in the order of the users, and the users' offsets (B, K).

        If `unmix` holds only some of the frames, `frames` gives their indices.
        """
        columns = torch.linalg.inv_ex(unmix.detach()).inverse.mT
        columns = columns * positive(energy(columns, 1)).rsqrt().unsqueeze(-1)
        misfits = _quadratic_forms(self._misfits[frames].flatten(1, 2), columns)
        misfits = misfits.unflatten(1, self._misfits.shape[1:3]) * self._tilt[:, None]
        misfits, offsets = misfits.min(2)  # (B, user, stream)
        streams = _assignment(positive(misfits).log()).unsqueeze(-1)
        offsets = self._offsets.take(offsets.gather(2, streams).squeeze(-1))
        return unmix.gather(1, streams.expand_as(unmix)), offsets


def _quadratic_forms(matrices: Tensor, vectors: Tensor) -> Tensor:
    """v^H M v (B, C, L) for Hermitian M (B, C, K, K) and v (B, L, K), without a gradient."""
    outer = vectors.unsqueeze(-1) * vectors.conj().unsqueeze(-2)
    left, right = (torch.view_as_real(each.detach()).flatten(2) for each in (matrices, outer))
    return left @ right.mT


def _assignment(costs: Tensor) -> Tensor:
    """A different column (B, K) for each row of `costs` (B, K, K), with a small sum.

    Sinkhorn's scaling turns the costs into probabilities that allow for the competing rows and
    columns. Then the most probable pairs are taken first.
    """
    odds, size = -4 * costs.nan_to_num(), costs.shape[-1]
    for _ in range(8):
        odds = odds.log_softmax(-1).log_softmax(-2)
    columns = torch.zeros_like(odds[:, 0], dtype=torch.int64)
    for _ in range(size):
        best = odds.flatten(1).max(1).indices
        row, column = one_hot(best // size, size), one_hot(best % size, size)
        columns = columns + row * (best % size).unsqueeze(1)
        odds = odds.masked_fill((row.unsqueeze(2) + column.unsqueeze(1)) > 0, -math.inf)
    return columns
