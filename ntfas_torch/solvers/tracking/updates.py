"""The two updates of a moving channel, each by weighted least squares.

The data y are the entries of A, divided by the users' codes and with their frequency offsets
removed. With j the slot (i, p), both updates fit

    y[k,i,p,m] = sum_r H[sel[i,m],r] Theta[j,r] G[k,j,r] + D[k,sel[i,m]]

and give block i the weight |C[i,k]|². To eliminate D, each port's mean is subtracted from the data
and from the regressors, which we call centring. N counts the sounded ports only.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, einsum

from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.linalg import energy, positive, real_diagonal, row_gram, solve, squared_magnitude


class Motion(NamedTuple):
    """The fit G = U g to two sets of data at once: y, and its derivative in the offset."""

    user_to_ris: Tensor  # (B, 2, K, I, P, Nr)
    misfit: Tensor  # (B, K, 2, 2): Re <residual, residual'> + ridge Re <g, g'>
    log_volume: Tensor  # (B, K): log det(I + Gram / ridge), the evidence's penalty for g


class _SlotEquations(NamedTuple):
    """The normal equations of each slot's G. They do not depend on the Doppler shift."""

    gram: Tensor  # (B, I*P, Nr, Nr), without the weights
    matched: Tensor  # (B, I*P, 2, K, Nr)
    products: Tensor  # (B, K, 2, 2): Re <y, y'>
    ris_to_bs: Tensor
    surface: Tensor


class TrackUpdates:
    """The updates under the schedule, in the precision and on the device of `updates`.

    The arguments have the users before the slots. The products inside have the slots first, so
    that each block is one matrix product and few arrays are copied.
    """

    def __init__(self, updates: LeastSquares) -> None:
        schedule, like = updates.schedule, updates.phases
        self.direct_link = schedule.direct_link
        ports = schedule.sounded_selection
        self._ports = torch.as_tensor(ports, device=like.device)
        self.codes = schedule.codes.to(like).mT  # (K, I)
        self.weights = squared_magnitude(self.codes)
        power = np.abs(schedule.code_values) ** 2
        # Where all codes have the same power, the users share one Gram matrix.
        is_shared = np.allclose(power, power[:, :1], 1e-9, 0) and not schedule.codes.requires_grad
        self._slot_weights = self.weights[: 1 if is_shared else None].repeat_interleave(
            len(like), 1
        )
        selects = ports[..., None] == np.arange(len(schedule.sounded_ports))
        self._selects = torch.as_tensor(selects, dtype=like.dtype, device=like.device)  # (I, M, N)
        visits = self.weights.unsqueeze(-1) * self._selects.real.sum(1)  # (K, I, N)
        self._counts = positive(visits.sum(1) * len(like))  # (K, N)
        self._visits = visits.to(like.dtype)

    def reflected(self, ris_to_bs: Tensor, surface: Tensor, user_to_ris: Tensor) -> Tensor:
        """(B, ..., I, P, M) from H (B, N, Nr), Theta (B, I, P, Nr) and G (B, ..., I, P, Nr)."""
        arriving = _slots_first(user_to_ris.flatten(1, -4)) * surface.unsqueeze(3)
        rows = arriving.flatten(2, 3) @ ris_to_bs[:, self._ports].mT
        rows = _users_first(rows.unflatten(2, arriving.shape[2:4]))
        return rows.unflatten(1, user_to_ris.shape[1:-3])

    def direct(self, rows: Tensor) -> Tensor:
        """Each port's weighted mean (..., K, N) of rows (..., K, I, P, M)."""
        weighted = rows.sum(-2) * self.weights.unsqueeze(-1)
        return weighted.flatten(-2) @ self._selects.flatten(0, 1) * self._counts.reciprocal()

    def centred(self, rows: Tensor) -> Tensor:
        """Rows (..., K, I, P, M) less what a direct link explains, if the schedule has one."""
        if not self.direct_link:
            return rows
        return rows - self.direct(rows)[..., self._ports].unsqueeze(-2)

    def error_gain(self, ris_to_bs: Tensor) -> Tensor:
        """How much more an error at the surface disturbs G than white noise of its power (B,).

        It is 1 if the M ports of a block have orthogonal rows in H, and M if the rows are parallel.
        """
        gram = row_gram(ris_to_bs[:, self._ports])
        return (
            gram.shape[-1] * energy(gram, 3) / positive(real_diagonal(gram).sum(-1).square().sum(1))
        )

    def motion(
        self, rows: Tensor, ris_to_bs: Tensor, surface: Tensor, curves: Tensor, ridge: Tensor
    ) -> Motion:
        """For each user, the g that minimises |y - fit|² + ridge |g|².

        Args:
            rows: (B, 2, K, I, P, M), centred.
            curves: U (B, I, P, Q), real.
            ridge: (B, K), the variance of the noise in y over the power of G.
        """
        curves = curves.real.flatten(1, 2)
        equations = self._slot_equations(rows, ris_to_bs, surface)
        factor, halfway, misfit, log_volume = self._factorised(equations, curves, ridge)
        gains = torch.linalg.solve_triangular(factor.mH, halfway, upper=True)
        gains = gains.unflatten(2, (-1, ris_to_bs.shape[-1])).permute(0, 2, 4, 1, 3)
        by_slot = _real_product(curves, gains).unflatten(1, surface.shape[1:3])
        return Motion(by_slot.permute(0, 3, 4, 1, 2, 5), misfit, log_volume)

    def evidence(
        self,
        rows: Tensor,
        ris_to_bs: Tensor,
        surface: Tensor,
        hypotheses: Sequence[Tensor],
        ridge: Tensor,
    ) -> list[tuple[Tensor, Tensor]]:
        """The `misfit` and `log_volume` of `motion` for each U (1, I*P, Q) in `hypotheses`.

        At a high SNR the misfits differ by a tiny share of |y|², so they need double precision.
        The rounding in the slots' equations does no harm, because all hypotheses share it.
        """
        gram, matched, products, *channels = self._slot_equations(rows, ris_to_bs, surface)
        gram, matched = gram.to(torch.cdouble), matched.to(torch.cdouble)
        equations = _SlotEquations(gram, matched, products, *channels)
        return [self._factorised(equations, curves.double(), ridge)[2:] for curves in hypotheses]

    def ris_to_bs(
        self, rows: Tensor, surface: Tensor, user_to_ris: Tensor, precision: Tensor
    ) -> Tensor:
        """H (B, N, Nr) from centred rows (B, K, I, P, M), whose users have a `precision` (B, K)."""
        arriving = _slots_first(user_to_ris) * surface.unsqueeze(3)
        weights = (precision.unsqueeze(1) * self.weights.mT)[:, :, None, :, None]
        weighted = (arriving * weights).flatten(2, 3).mH
        gram = einsum("in,birs->bnrs", self._selects.sum(1), weighted @ arriving.flatten(2, 3))
        if self.direct_link:
            sums = einsum("kin,bikr->bnkr", self._visits, arriving.sum(2))
            gram = gram - sums.mH @ (sums * (precision.unsqueeze(-1) / self._counts).mT[..., None])
        matched = weighted @ _slots_first(rows).flatten(2, 3)
        return solve(gram, einsum("imn,birm->bnr", self._selects, matched))

    def _slot_equations(self, rows: Tensor, ris_to_bs: Tensor, surface: Tensor) -> _SlotEquations:
        seen, back = ris_to_bs[:, self._ports], surface.conj_physical()
        gram = (seen.mH @ seen).unsqueeze(2) * surface.unsqueeze(3) * back.unsqueeze(4)
        weighted = rows * self.weights[:, :, None, None]
        matched = _slots_first(weighted.flatten(1, 2)).flatten(2, 3) @ seen.conj_physical()
        matched = matched.unflatten(2, (surface.shape[2], -1)) * back.unsqueeze(3)
        left, right = (torch.view_as_real(x).flatten(3).transpose(1, 2) for x in (rows, weighted))
        matched = matched.flatten(1, 2).unflatten(2, (2, -1))
        return _SlotEquations(gram.flatten(1, 2), matched, left @ right.mT, ris_to_bs, surface)

    def _factorised(
        self, equations: _SlotEquations, curves: Tensor, ridge: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The Cholesky factor L of g's equations, L^-1 times their right side, and the evidence."""
        width, curves = curves.shape[-1], curves.mT
        pairs = self._slot_weights[:, None, None] * (curves[:, :, None] * curves[:, None])[:, None]
        gram = _real_product(pairs.flatten(1, 3), equations.gram).unflatten(1, (-1, width, width))
        gram = gram.transpose(3, 4).flatten(4).flatten(2, 3)
        if self.direct_link:
            shares = (self._visits * self._counts.rsqrt().unsqueeze(1))[: len(self._slot_weights)]
            by_block = curves.unflatten(2, equations.surface.shape[1:3]).transpose(1, 2)
            sums = by_block.to(gram.dtype) @ equations.surface.to(gram.dtype)
            means = einsum("kin,biqr->bknqr", shares.to(gram.dtype), sums)
            means = (means * equations.ris_to_bs[:, None, :, None]).flatten(-2)
            gram = gram - means.mH @ means
        gram = gram.expand(-1, ridge.shape[1], -1, -1).clone()
        rounding = 16 * equations.gram.shape[-1] * torch.finfo(gram.dtype).eps
        rounding = max(rounding, 4 * torch.finfo(ridge.dtype).eps)
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + rounding).add_(ridge.unsqueeze(-1))
        factor, info = torch.linalg.cholesky_ex(gram)

        matched = _real_product(curves, equations.matched).permute(0, 3, 1, 4, 2).flatten(2, 3)
        halfway = torch.linalg.solve_triangular(factor, matched, upper=False)
        halfway = torch.where(info[..., None, None] == 0, halfway, torch.nan)
        parts = torch.view_as_real(halfway.mT).flatten(-2)
        log_volume = (real_diagonal(factor).square() / ridge.unsqueeze(-1)).log().sum(-1)
        return factor, halfway, equations.products - parts @ parts.mT, log_volume


def _slots_first(values: Tensor) -> Tensor:
    return values.movedim(1, 3)


def _users_first(values: Tensor) -> Tensor:
    return values.movedim(3, 1)


def _real_product(matrix: Tensor, values: Tensor) -> Tensor:
    """A real (B or 1, m, n) times a complex (B, n, ...), at half the work of a complex product."""
    pairs = torch.view_as_real(values)
    product = torch.bmm(matrix.expand(len(values), -1, -1), pairs.flatten(2))
    return torch.view_as_complex(product.unflatten(2, pairs.shape[2:]))
