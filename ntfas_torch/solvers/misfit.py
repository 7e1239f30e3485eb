"""Whether a frame follows a model of its channel: does a free A fit Y = A X better than noise can?

Whatever the surface, a direct link and the users' motion do from slot to slot, Y stays of rank K.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import energy, inverse, real_diagonal, row_gram, whitener

_RIDGE = 1e-4
"""As a share of a user's energy. Short frames of few points often have dependent rows in X."""


class Misfit(NamedTuple):
    """Energies (B,). If the model holds, `excess` is `noise` in each of `freedom` dimensions."""

    excess: Tensor  # what a free A explains and the model does not, less rounding
    noise: Tensor  # the variance that a free A leaves: infinite where it can fit anything
    freedom: int
    scatter: float  # the deviation of excess / (noise freedom)

    def exceeds(self, deviations: float) -> Tensor:
        """Whether the excess is this many deviations above what noise explains (B,)."""
        return self.excess > self.noise * self.freedom * (1 + deviations * self.scatter)


def free_adjoint(correlation: Tensor, gram: Tensor, model: Tensor) -> Tensor:
    """A^H = (X X^H)^-1 X Y^H (B, K, I*P*M) of the best A, from `correlate(Y, X)` and X X^H.

    What dependent rows of X leave open is taken from the `model`'s A^H.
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
        unknowns: in the model of A, less one scale for each user.
    """
    (_, users, rows), length = adjoint.shape, symbols.shape[-1]
    gram = row_gram(symbols)
    # Not through the free A, which is all rounding where the rows of X are dependent.
    to_orthonormal = whitener(gram)
    explained = to_orthonormal.bmm(correlation.conj_physical())
    rounding = 16 * torch.finfo(total.dtype).eps * total
    excess = energy(explained - to_orthonormal.bmm(gram).bmm(adjoint)) - rounding
    spare, freedom = rows * (length - users), max(rows * users - unknowns, 1)
    if spare <= 0:
        return Misfit(excess, torch.full_like(total, torch.inf), freedom, 0.0)
    noise = (total - energy(explained)).clamp_min(0) / spare
    return Misfit(excess, noise, freedom, (1 / freedom + 1 / spare) ** 0.5)
