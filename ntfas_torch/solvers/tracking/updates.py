"""The two updates of a moving channel, each by weighted least squares.

With j the slot (i, p), they fit

    y[k,i,p,m] = sum_r H[sel[i,m],r] Theta[j,r] G[k,j,r] + D[k,sel[i,m]]

to A with the codes and the offsets taken out, and weigh block i by |C[i,k]|². D is eliminated from
both, by taking each port's mean from the data and the regressors. N counts the sounded ports.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, einsum

from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.linalg import positive, real_diagonal, solve, squared_magnitude


class Motion(NamedTuple):
    """G = U g for two sets of data at once: y, and its slope in the offset."""

    user_to_ris: Tensor  # (B, 2, K, I, P, Nr)
    misfit: Tensor  # (B, K, 2, 2): Re <residual, residual'> + ridge Re <g, g'>
    log_volume: Tensor  # (B, K): log det(I + Gram / ridge), the price of the freedom in g


class TrackUpdates:
    """The updates under the schedule, in the precision and on the device of `updates`."""

    def __init__(self, updates: LeastSquares) -> None:
        schedule, like = updates.schedule, updates.phases
        self.direct_link = schedule.direct_link
        ports = np.searchsorted(schedule.sounded_ports, schedule.selection_values)
        self._ports = torch.as_tensor(ports, device=like.device)
        self.codes = schedule.codes.to(like).mT  # (K, I)
        self.weights = squared_magnitude(self.codes)
        power = np.abs(schedule.code_values) ** 2
        # Where all codes have the same power, the users share one Gram matrix.
        is_shared = np.allclose(power, power[:, :1], 1e-9, 0) and not schedule.codes.requires_grad
        self._gram_weights = self.weights[: 1 if is_shared else None].to(like.dtype)
        selects = ports[..., None] == np.arange(len(schedule.sounded_ports))
        self._selects = torch.as_tensor(selects, dtype=like.dtype, device=like.device)  # (I, M, N)
        visits = self.weights.unsqueeze(-1) * self._selects.real.sum(1)  # (K, I, N)
        self._counts = positive(visits.sum(1) * len(like))  # (K, N)
        self._visits = visits.to(like.dtype)

    def reflected(self, ris_to_bs: Tensor, surface: Tensor, user_to_ris: Tensor) -> Tensor:
        """(B, ..., I, P, M) from H (B, N, Nr), Theta (B, I, P, Nr) and G (B, ..., I, P, Nr)."""
        arriving = user_to_ris.flatten(1, -4) * surface.unsqueeze(1)
        rows = einsum("bkipr,bimr->bkipm", arriving, ris_to_bs[:, self._ports])
        return rows.unflatten(1, user_to_ris.shape[1:-3])

    def direct(self, rows: Tensor) -> Tensor:
        """Each port's weighted mean (..., K, N) of rows (..., K, I, P, M)."""
        weighted = rows.sum(-2) * self.weights.unsqueeze(-1)
        return weighted.flatten(-2) @ self._selects.flatten(0, 1) * self._counts.reciprocal()

    def centred(self, rows: Tensor) -> Tensor:
        """Rows (..., K, I, P, M) less what a direct link explains, if there is one."""
        if not self.direct_link:
            return rows
        return rows - self.direct(rows)[..., self._ports].unsqueeze(-2)

    def motion(
        self, rows: Tensor, ris_to_bs: Tensor, surface: Tensor, curves: Tensor, ridge: Tensor
    ) -> Motion:
        """The g that minimise |y - fit|² + ridge |g|², user by user.

        Args:
            rows: (B, 2, K, I, P, M), centred.
            curves: U (B, I, P, Q).
            ridge: (B, K), the noise in y over the power of G.
        """
        seen, elements = ris_to_bs[:, self._ports], ris_to_bs.shape[-1]
        regressors = curves.unsqueeze(-1) * surface.unsqueeze(-2)  # (B, I, P, Q, Nr)
        flat = regressors.flatten(-2)
        by_block = (flat.mH @ flat).unflatten(2, (-1, elements))
        by_block = by_block * (seen.mH @ seen).repeat(1, 1, 1, curves.shape[-1]).unsqueeze(2)
        gram = (self._gram_weights @ by_block.flatten(2)).unflatten(2, (flat.shape[-1], -1))
        if self.direct_link:
            shares = (self._visits * self._counts.rsqrt().unsqueeze(1))[: len(self._gram_weights)]
            means = einsum("kin,biqr->bknqr", shares, regressors.sum(2))
            means = (means * ris_to_bs[:, None, :, None]).flatten(-2)
            gram = gram - means.mH @ means

        weights = self.weights[:, :, None, None]
        matched = einsum("bskipm,bimr->bskipr", rows * weights, seen.conj())
        matched = einsum("bskipr,bipq->bkqrs", matched * surface.conj()[:, None, None], curves)
        gram = gram.expand(-1, ridge.shape[1], -1, -1).clone()
        rounding = 4 * gram.shape[-1] * torch.finfo(ridge.dtype).eps
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + rounding).add_(ridge.unsqueeze(-1))
        factor, info = torch.linalg.cholesky_ex(gram)
        halfway = torch.linalg.solve_triangular(factor, matched.flatten(2, 3), upper=False)
        gains = torch.linalg.solve_triangular(factor.mH, halfway, upper=True)
        gains = torch.where(info[..., None, None] == 0, gains, torch.nan)

        user_to_ris = einsum("bkqrs,bipq->bskipr", gains.unflatten(2, (-1, elements)), curves)
        # The residual itself: |y|² - |fit|² would cancel at high SNR.
        left = rows - self.centred(self.reflected(ris_to_bs, surface, user_to_ris))
        left = (left * positive(weights).sqrt()).flatten(3).transpose(1, 2)
        both = torch.cat([left, gains.mT * ridge.sqrt()[..., None, None]], -1)
        pairs = torch.view_as_real(both).flatten(-2)
        log_volume = (real_diagonal(factor).square() / ridge.unsqueeze(-1)).log().sum(-1)
        return Motion(user_to_ris, pairs @ pairs.mT, log_volume)

    def ris_to_bs(
        self, rows: Tensor, surface: Tensor, user_to_ris: Tensor, precision: Tensor
    ) -> Tensor:
        """H (B, N, Nr) from centred rows (B, K, I, P, M), whose users have a `precision` (B, K)."""
        arriving = user_to_ris * surface.unsqueeze(1)
        weighted = (arriving * (precision.unsqueeze(-1) * self.weights)[..., None, None]).conj()
        by_block = einsum("bkipr,bkips->birs", weighted, arriving)
        gram = einsum("in,birs->bnrs", self._selects.sum(1), by_block)
        if self.direct_link:
            sums = einsum("kin,bkir->bnkr", self._visits, arriving.sum(3))
            gram = gram - sums.mH @ (sums * (precision.unsqueeze(-1) / self._counts).mT[..., None])
        matched = einsum("bkipr,bkipm->bimr", weighted, rows)
        return solve(gram, einsum("imn,bimr->bnr", self._selects, matched))
