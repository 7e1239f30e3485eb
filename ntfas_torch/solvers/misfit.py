"""Whether a frame follows a model of its channel: does a free A fit Y = A X better than noise can?

Whatever the surface, a direct link and the users' motion do from slot to slot, Y stays of rank K.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import inner, inverse, row_gram


class Misfit(NamedTuple):
    """Energies (B,). If the model holds, `excess` is `noise` in each of `freedom` dimensions."""

    excess: Tensor  # what a free A explains and the model does not, less rounding
    noise: Tensor  # the variance that a free A leaves: infinite where it can fit anything
    freedom: int
    scatter: float  # the deviation of excess / (noise freedom)

    def exceeds(self, deviations: float) -> Tensor:
        """Whether the excess is this many deviations above what noise explains (B,)."""
        return self.excess > self.noise * self.freedom * (1 + deviations * self.scatter)


def free_adjoint(correlation: Tensor, gram: Tensor) -> Tensor:
    """A^H = (X X^H)^-1 X Y^H (B, K, I*P*M) of the best A, from `correlate(Y, X)` and X X^H."""
    return inverse(gram) @ correlation.conj_physical()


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
    free = free_adjoint(correlation, gram)
    gap = free - adjoint
    rounding = 16 * torch.finfo(total.dtype).eps * total
    excess = inner(gap, gram @ gap) - rounding
    spare, freedom = rows * (length - users), max(rows * users - unknowns, 1)
    if spare <= 0:
        return Misfit(excess, torch.full_like(total, torch.inf), freedom, 0.0)
    noise = (total - inner(free, correlation.conj())).clamp_min(0) / spare
    return Misfit(excess, noise, freedom, (1 / freedom + 1 / spare) ** 0.5)
