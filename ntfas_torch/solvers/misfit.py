"""The check of fit: does a free matrix A explain Y = A X better than a model's A, beyond noise?

Whatever the surface, a direct link and the users' motion do from slot to slot, Y keeps the rank K.
So a free A, which has no structure at all, leaves only noise, and a model can be measured against
it. The receivers use this check while they run, and `check_fit` reports it to the user.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import energy, inverse, real_diagonal, row_gram, whitener

_RIDGE = 1e-4
"""As a share of a user's energy. Short frames of a small constellation often make X singular."""


class Misfit(NamedTuple):
    """If the model holds, `excess` (B,) is about `freedom` times `noise` (B,)."""

    excess: Tensor  # the energy that a free A explains and the model does not
    noise: Tensor  # the variance that a free A leaves, or infinity if it can fit any Y
    freedom: int  # how many more unknowns the free A has
    scatter: float  # the standard deviation of excess / (noise freedom)

    def exceeds(self, deviations: float) -> Tensor:
        """Whether the excess is this many standard deviations above what noise explains (B,)."""
        return self.excess > self.noise * self.freedom * (1 + deviations * self.scatter)


def free_adjoint(correlation: Tensor, gram: Tensor, model: Tensor) -> Tensor:
    """A^H = (X X^H)^-1 X Y^H (B, K, I*P*M) of the free A, from `correlate(Y, X)` and X X^H.

    If the rows of X are dependent, the undetermined part is taken from the `model`'s A^H.
    """
    unexplained = correlation.conj_physical() - gram @ model
    return model + inverse(gram, _RIDGE * real_diagonal(gram)) @ unexplained


@torch.no_grad()
def misfit(
    total: Tensor, adjoint: Tensor, symbols: Tensor, correlation: Tensor, unknowns: int
) -> Misfit:
    """Compare the model's A^H (B, K, I*P*M) with the free one, for the X that it detected.

    Args:
        total: |Y|² (B,).
        correlation: `correlate(Y, X)`.
        unknowns: the number of unknowns in the model of A.
    """
    (_, users, rows), length = adjoint.shape, symbols.shape[-1]
    gram = row_gram(symbols)
    # The free A is never formed, since dependent rows of X would fill it with rounding errors.
    to_orthonormal = whitener(gram)
    explained = to_orthonormal.bmm(correlation.conj_physical())
    rounding = 16 * torch.finfo(total.dtype).eps * total
    excess = energy(explained - to_orthonormal.bmm(gram).bmm(adjoint)) - rounding
    spare, freedom = rows * (length - users), max(rows * users - unknowns, 1)
    if spare <= 0:
        return Misfit(excess, torch.full_like(total, torch.inf), freedom, 0.0)
    noise = (total - energy(explained)).clamp_min(0) / spare
    return Misfit(excess, noise, freedom, (1 / freedom + 1 / spare) ** 0.5)
