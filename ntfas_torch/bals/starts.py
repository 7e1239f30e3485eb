"""Where stage 1 starts: at seeded random symbols, or at a closed-form estimate."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.cache import in_cache
from ntfas_torch.bals.least_squares import LeastSquares, correlate
from ntfas_torch.bals.problem import Batch
from ntfas_torch.constants import constant
from ntfas_torch.linalg import (
    inverse,
    real_diagonal,
    row_gram,
    top_eigenvector,
    whitener,
)

_SKETCH_ROWS_PER_USER = 4
_PRECISE_SQUARINGS = 12
"""This many squarings separate two eigenvalues that differ by 0.3%."""
_START_RIDGE = 0.5
"""In units of the noise variance of one detected symbol. Without it, K=8 fails below 0 dB."""


class Start(NamedTuple):
    """The first X, and intermediate results that the first layer can reuse."""

    symbols: Tensor  # (B, K, T)
    correlation: Tensor  # (Y X^H)^T (B, K, I*P*M)
    residual: Tensor  # the energy of Y that is not explained so far (B,)
    basis: Tensor | None = None  # orthonormal rows (B, K, T) to which X was confined


def seeded_normal(seed: int, like: Tensor, *shape: int) -> Tensor:
    """Complex Gaussians that are the same for every frame, device and precision."""
    pairs = np.random.default_rng(seed).standard_normal((*shape, 2)) * 0.5**0.5
    return torch.as_tensor(pairs @ np.array([1, 1j]), dtype=like.dtype, device=like.device)


def algebraic_start(
    batch: Batch, updates: LeastSquares, ridge_line: Tensor | None = None, precise: bool = False
) -> Start:
    """X in closed form, exact without noise. It needs T >= K.

    1. Factor Y ≈ Z V at rank K, with Z^H Z = I.
    2. Column k of A is Z b_k, and follows user k's code from one visit of a port to the next. So
       b_k is the top eigenvector of U_k^H U_k, where U_k is Z pooled with that code.
    3. X = (B^H B + lambda I)^-1 B^H V.

    `ridge_line` = (a, b) multiplies lambda by exp(a + b log(noise's share of the power)).

    Step 2 finds the eigenvectors by repeated squaring, as often as Rayleigh channels need. Where
    two users have almost the same channel, that leaves them mixed. `precise` squares often enough
    for such channels too.
    """
    _, rows, symbols = batch.samples.shape
    users = updates.schedule.users
    right, left = principal_rows(batch.samples, users)
    left_gram = row_gram(left)
    captured = real_diagonal(left_gram).sum(-1)
    residual = (batch.energy - captured).maximum(torch.finfo(captured.dtype).eps * batch.energy)
    to_orthonormal = whitener(left_gram)

    pooled = updates.pool_for_each_user(to_orthonormal.bmm(left))
    squarings = _squarings(updates.schedule.convergence_rate)
    if precise:
        squarings = max(squarings, _PRECISE_SQUARINGS)
    directions = top_eigenvector(row_gram(pooled), squarings)  # B^H

    ridge = _START_RIDGE * users / rows * residual / captured
    if ridge_line is not None:
        ridge = ridge * torch.exp(ridge_line[0] + ridge_line[1] * (residual / batch.energy).log())
    unmix = inverse(row_gram(directions), ridge[:, None].expand(-1, users)).bmm(directions)
    # V = (Z^H Y right^H) right. The factor keeps X near unit power.
    unmix = unmix.bmm(to_orthonormal.bmm(left_gram).conj_physical())
    unmix = unmix * (users * symbols / captured).sqrt().view(-1, 1, 1)
    return Start(unmix.bmm(right), unmix.conj_physical().bmm(left), residual, right)


def _squarings(second_eigenvalue: float) -> int:
    """How many squarings suppress the second eigenvalue, which is also BALS's convergence rate."""
    powers = math.log(1e-7) / math.log(min(max(second_eigenvalue, 0.5), 0.9999))
    return math.ceil(math.log2(powers))


def principal_rows(samples: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Orthonormal rows V (B, rank, T) that span most of Y, and (Y V^H)^T (B, rank, I*P*M).

    This is subspace iteration from a sketch of a few rows. It reads Y three times.
    """
    index, weights = constant(_sketch, samples, samples.shape[1], rank)

    def subspace_step(samples: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        left = _orthonormal(correlate(samples, right))
        right = torch.bmm(left.conj_physical(), samples)
        return right, correlate(samples, right)

    # What does not need all of Y is done for the whole batch, and so in far fewer calls.
    sketch = _orthonormal(weights.expand(len(samples), -1, -1).bmm(samples.index_select(1, index)))
    right, left = in_cache(subspace_step, samples, sketch)
    to_orthonormal = whitener(row_gram(right))
    return to_orthonormal.bmm(right), to_orthonormal.conj_physical().bmm(left)


def _sketch(rows: int, rank: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """A few of the rows of Y, and random weights that mix them into `rank` rows."""
    chosen = np.random.default_rng(0).permutation(rows)[: _SKETCH_ROWS_PER_USER * rank]
    return torch.as_tensor(chosen, device=like.device), seeded_normal(0, like, rank, len(chosen))


def _orthonormal(rows: Tensor) -> Tensor:
    return torch.bmm(whitener(row_gram(rows)), rows)
