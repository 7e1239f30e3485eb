"""Batched linear algebra that never raises, never waits for the device, and has finite gradients.

`torch.linalg.svd`, `eigh` and `pinv` raise for a whole batch on one NaN and have NaN gradients at
rank one, so nothing that handles frames calls them. Here a bad matrix spoils only its own result.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.constants import constant

_TINY = 4
"""Matrices up to this size multiply faster entry by entry, with the batch last in memory."""
_MANY = 64
"""That is faster from this many matrices on. For fewer, the overhead of each call dominates."""


def as_complex(values: Any) -> Tensor:
    """A complex tensor, double if `values` is."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        # A copy in native order: torch takes no negative strides, and no big-endian numbers.
        values = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    return values.to(torch.promote_types(values.dtype, torch.complex64)).resolve_conj()


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can branch on the values without stalling an accelerator."""
    return tensor.device.type == "cpu"


def squared_magnitude(values: Tensor) -> Tensor:
    """|z|², without the square root of `abs`, which is slow and not smooth at 0."""
    return (values * values.conj_physical()).real


def inner(left: Tensor, right: Tensor, dims: int = 2) -> Tensor:
    """Re sum(conj(left) * right) over the last `dims` axes."""
    pairs = torch.view_as_real(left.resolve_conj()) * torch.view_as_real(right.resolve_conj())
    return pairs.sum(_last_axes(dims + 1))


def energy(values: Tensor, dims: int = 2) -> Tensor:
    """sum(|values|²) over the last `dims` axes."""
    pairs = torch.view_as_real(values.resolve_conj())
    return (pairs * pairs).sum(_last_axes(dims + 1))


def frame_energy(samples: Tensor) -> Tensor:
    """`energy` (B,) of a large Y (B, rows, T)."""
    # Row by row, which needs no temporary of Y's size and keeps each running sum short.
    return torch.linalg.vector_norm(torch.view_as_real(samples).flatten(2), dim=2).square().sum(1)


@cache
def _last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def row_gram(rows: Tensor) -> Tensor:
    """V V^H (..., n, n) of rows V (..., n, m)."""
    adjoint = rows.conj_physical().mT
    return rows.bmm(adjoint) if rows.ndim == 3 else rows @ adjoint


def real_diagonal(matrix: Tensor) -> Tensor:
    """The diagonal (..., n) of Hermitian matrices (..., n, n)."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def positive(values: Tensor) -> Tensor:
    """Real values with a small positive floor, so that 1 / value and its gradient stay finite."""
    return values.clamp_min(_least_divisor(values.dtype))


@cache
def _least_divisor(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).tiny ** 0.5


def unit_phase(values: Tensor) -> Tensor:
    """z / |z|, and 1 at z = 0."""
    power = squared_magnitude(values)
    floored = positive(power)
    return torch.where(power < floored, 1, values * floored.rsqrt())


def phasor(angles: Tensor) -> Tensor:
    """exp(j angles), several times as fast as the complex exponential."""
    return torch.complex(angles.cos(), angles.sin())


def identity_like(matrix: Tensor) -> Tensor:
    """One identity of the size, precision and device of the square matrices (..., n, n)."""
    return _identity(matrix.shape[-1], matrix)


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def inverse(gram: Tensor, ridge: Tensor | None = None) -> Tensor:
    """(gram + diag(ridge))^-1 for Hermitian (..., n, n) and real (..., n).

    Each diagonal entry is raised by one rounding error, which keeps a rank-deficient matrix
    invertible whatever the scale of its rows. A matrix that is still singular gives inf or NaN.
    """
    loaded = _loaded(gram)
    if ridge is not None:
        loaded = loaded + torch.diag_embed(ridge)
    return torch.linalg.inv_ex(loaded).inverse


def solve(gram: Tensor, vector: Tensor) -> Tensor:
    """`inverse(gram) @ vector` for one vector (..., n), at a third of the work."""
    return torch.linalg.solve_ex(_loaded(gram), vector.unsqueeze(-1)).result.squeeze(-1)


def _loaded(gram: Tensor, roundings: int = 1) -> Tensor:
    size = gram.shape[-1]
    if size > _MANY:  # a large matrix is not worth caching
        return gram * _loading(size, roundings, gram)
    return gram * constant(_loading, gram, size, roundings)


def _loading(size: int, roundings: int, like: Tensor) -> Tensor:
    return 1 + roundings * torch.finfo(like.dtype).eps * _identity(size, like)


def whitener(gram: Tensor) -> Tensor:
    """L^-1 with L L^H = gram (..., n, n): it makes the rows V of gram = V V^H orthonormal.

    The diagonal loading is larger than the rounding error in `gram`, so dependent rows get a small
    norm instead of making the factorisation fail. If it still fails, the result is NaN.
    """
    factor, info = torch.linalg.cholesky_ex(_loaded(gram, 4 * gram.shape[-1]))
    if not is_readable(info) or info.any():
        factor = factor.masked_fill(info.bool().view(*info.shape, 1, 1), torch.nan)
    identity = constant(_identity, gram, gram.shape[-1])
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def top_eigenvector(gram: Tensor, squarings: int | None = None) -> Tensor:
    """The unit eigenvector (..., n) of the largest eigenvalue of positive semidefinite (..., n, n).

    Repeated squaring leaves an error of (lambda_2 / lambda_1)^(2^squarings). The default is 6
    squarings in single precision and 12 in double. A zero matrix gives a zero vector.
    """
    if squarings is None:
        squarings = 12 if gram.dtype == torch.complex128 else 6
    size = gram.shape[-1]
    power = gram.reshape(-1, size, size)
    by_entry = size <= _TINY and len(power) >= _MANY
    if by_entry:
        power = power.permute(1, 2, 0).contiguous().permute(2, 0, 1)
    for done in range(squarings):
        if done % 3 == 0:  # from unit trace, three squarings cannot underflow
            power = power * positive(real_diagonal(power).sum(-1)).reciprocal().view(-1, 1, 1)
        power = _tiny_square(power) if by_entry else power.bmm(power)
    peak, strongest = real_diagonal(power).max(-1)
    column = power.gather(-1, strongest.view(-1, 1, 1).expand(-1, size, 1))
    column = column * positive(peak).reciprocal().view(-1, 1, 1)
    return (column * positive(energy(column)).rsqrt().view(-1, 1, 1)).reshape(gram.shape[:-1])


def _tiny_square(matrices: Tensor) -> Tensor:
    pairs = zip(matrices.split(1, -1), matrices.split(1, -2), strict=True)
    square = torch.mul(*next(pairs))
    for column, row in pairs:
        square.addcmul_(column, row)
    return square


def khatri_rao(left: Tensor, right: Tensor) -> Tensor:
    """The column-wise Kronecker product (..., a*b, r) of (..., a, r) and (..., b, r)."""
    return (left.unsqueeze(-2) * right.unsqueeze(-3)).flatten(-3, -2)
