"""The top eigenvector of many small matrices by repeated squaring, which is faster than `eigh`."""

import torch
from torch import Tensor

from ntfas_torch.linalg import is_readable, positive, real_diagonal

_SQUARINGS = 4
"""How often a matrix is squared in one round. More squarings could underflow."""
_ROUNDS = {torch.complex64: 4, torch.complex128: 8}
"""The most rounds, needed if the two largest eigenvalues are close. Most matrices need one."""
_COLUMN_STEPS = 3
"""Steps of the power method after the squarings. Each costs a third of a squaring."""


def settled_eigenvector(gram: Tensor) -> Tensor:
    """A top eigenvector (..., n) of positive semidefinite (..., n, n), which is overwritten.

    Its length is between n^-5 and 1. A zero matrix gives a zero vector.
    """
    power, rounds = gram.flatten(0, -3), _ROUNDS[gram.dtype]
    if not is_readable(gram):  # finding the unfinished matrices would make the host wait
        for _ in range(rounds - 1):
            power = _sharpened(power)
        rounds = 1
    return _settle(power, rounds).reshape(gram.shape[:-1])


def _settle(gram: Tensor, rounds: int) -> Tensor:
    power = _sharpened(gram)
    strongest = real_diagonal(power).max(-1).indices
    column = power.gather(-1, strongest[:, None, None].expand(-1, power.shape[-1], 1))
    for _ in range(_COLUMN_STEPS):
        column = torch.bmm(power, column)
    if rounds > 1:
        # At unit trace, |power| is about 1 - lambda_2 / lambda_1.
        tolerable = (8 * torch.finfo(gram.dtype).eps) ** (1 / (_COLUMN_STEPS + 1))
        unsettled = (_norm(power) < 1 - tolerable).nonzero()[:, 0]
        if len(unsettled):
            column[unsettled] = _settle(power.index_select(0, unsettled), rounds - 1)
    return column


def _sharpened(gram: Tensor) -> Tensor:
    """A high power of gram - shift, at unit trace.

    |gram|² / trace is at most lambda_1. A shift by a third of it lowers lambda_2 / lambda_1, and
    no negative eigenvalue grows beyond half the size of the top one.
    """
    norm, diagonal = positive(_norm(gram)), real_diagonal(gram)
    diagonal -= (norm * (norm / positive(diagonal.sum(-1))) / 3).unsqueeze(-1)
    power = _divided(gram, norm)
    for _ in range(_SQUARINGS):
        power = torch.bmm(power, power)
    return _divided(power, real_diagonal(power).sum(-1).clamp_min(torch.finfo(gram.dtype).tiny))


def _norm(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(matrices).flatten(1), dim=1)


def _divided(matrices: Tensor, divisors: Tensor) -> Tensor:
    """Divide in place. On real pairs that is several times as fast as on complex numbers."""
    torch.view_as_real(matrices).mul_(divisors.reciprocal()[:, None, None, None])
    return matrices
