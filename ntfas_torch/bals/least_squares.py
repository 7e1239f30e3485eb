"""Stage 1's two least-squares updates, without Kronecker products.

They give the iterates of the paper's pseudo-inverses. Users come first in every array: Phi is the
paper's Phi^T = (G^T ⋄ H) Theta^T, as (B, K, N, P), where N counts the sounded ports only.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.cache import in_cache
from ntfas_torch.constants import constant
from ntfas_torch.linalg import (
    energy,
    inner,
    inverse,
    positive,
    real_diagonal,
    row_gram,
    squared_magnitude,
)
from ntfas_torch.model.schedule import Schedule


class Detection(NamedTuple):
    """The solution of min |Y - A X|², and the terms of its normal equations."""

    symbols: Tensor  # X (B, K, T)
    matched: Tensor  # A^H Y (B, K, T)
    gram: Tensor  # A^H A (B, K, K)
    covariance: Tensor  # (A^H A)^-1 (B, K, K)
    correlation: Tensor | None = None  # `correlate(Y, X)`, if it was asked for

    def fitted_energy(self, symbols: Tensor) -> Tensor:
        """|A X|² (B,) for any X."""
        return inner(symbols, self.gram.bmm(symbols))

    def symbol_variance(self, noise_variance: Tensor) -> Tensor:
        """The variance (B, K, 1) of the noise in X, given the variance (B,) of the noise in Y."""
        return (noise_variance[:, None] * real_diagonal(self.covariance)).unsqueeze(-1)


def correlate(samples: Tensor, symbols: Tensor) -> Tensor:
    """(Y X^H)^T as (B, K, I*P*M). In this form BLAS reads Y in place."""
    return in_cache(lambda y, x: (torch.bmm(x, y.mT),), samples, symbols.conj_physical())[0]


def detect(
    samples: Tensor, adjoint: Tensor, loading: Tensor | None = None, *, look_ahead: bool = False
) -> Detection:
    """X = (A^H A)^-1 A^H Y, from Y (B, I*P*M, T) and A^H (B, K, I*P*M).

    `loading` (B,) is a ridge, as a share of the diagonal of A^H A. `look_ahead` also gives the
    product that the next update of Phi needs, while Y is in the cache.
    """

    def products(samples: Tensor, adjoint: Tensor, covariance: Tensor) -> tuple[Tensor, ...]:
        matched = torch.bmm(adjoint, samples)
        symbols = torch.bmm(covariance, matched)
        return (symbols, matched, correlate(samples, symbols)) if look_ahead else (symbols, matched)

    gram = row_gram(adjoint)
    covariance = inverse(gram, None if loading is None else loading[:, None] * real_diagonal(gram))
    symbols, matched, *ahead = in_cache(products, samples, adjoint, covariance)
    return Detection(symbols, matched, gram, covariance, *ahead)


class LeastSquares:
    """The updates under one schedule, in the precision and on the device of `like`.

    Attributes:
        phases: Theta (P, Nr).
        code_grams: (N, K, K), conj(W_n) with W_n[k,l] = sum of C[i,k] conj(C[i,l]) over the
            blocks that sound port n.
        port_weights: (N, 1), the square root of `port_energy`.
        phase_filters: `matched_filters(phases)`.
    """

    def __init__(self, schedule: Schedule, like: Tensor) -> None:
        self.schedule = schedule
        self.phases = schedule.phases.to(like)
        codes = schedule.codes.to(like).conj_physical()
        incidence = torch.as_tensor(schedule.incidence, dtype=like.dtype, device=like.device)
        pairs = codes[:, :, None] * codes[:, None].conj()
        self.code_grams = (incidence @ pairs.flatten(1)).unflatten(1, pairs.shape[1:])

        blocks, slots, chains = schedule.frame_shape
        ports = schedule.sounded_selection
        entries = (ports[:, None] * slots + np.arange(slots)[:, None]).ravel()
        self._entry_of_row = torch.as_tensor(entries, device=like.device)
        self._row_codes = codes.mT[:, :, None].expand(-1, blocks, slots * chains).flatten(1)
        # Rows that visit each entry of Phi. Padding points at a code of zero.
        rows = torch.as_tensor(rows_by_target(entries), device=like.device)
        visit_codes = torch.nn.functional.pad(self._row_codes, (0, 1))[:, rows]
        strength = positive(squared_magnitude(visit_codes).sum(1, keepdim=True)).rsqrt()
        self._visit_codes = visit_codes.unbind(1)
        self._unit_visit_codes = (visit_codes * strength).unsqueeze(1).unbind(2)
        self._port_energy = real_diagonal(self.code_grams).mean(-1)
        self.port_weights = self._port_energy.sqrt().unsqueeze(-1)
        self.phase_filters = matched_filters(self.phases)
        self._visit_rows = rows.clamp_max(len(entries) - 1).flatten()

    @classmethod
    def shared(cls, schedule: Schedule, like: Tensor) -> "LeastSquares":
        """The same, but built only once while the schedule's phases and codes stay as they are."""
        weights = schedule.phases, schedule.codes
        if any(each.requires_grad or each.is_inference() for each in weights):
            return cls(schedule, like)
        return constant(_for_weights, like, schedule, *((each, each._version) for each in weights))

    @property
    def port_energy(self) -> Tensor:
        """(N,): the code energy that reaches each port. For unit codes, its number of visits."""
        return self._port_energy

    def pool(self, rows: Tensor) -> Tensor:
        """The sum of conj(C[i,k]) rows[k, (i,p,m)] over the visits (i,m) to each port.

        (B, K, I*P*M) becomes (B, K, N*P).
        """
        return self._sum_of_visits(rows, self._visit_codes)

    def pool_for_each_user(self, rows: Tensor) -> Tensor:
        """All L rows (B, L, I*P*M) pooled with each code, at unit energy: (B, K, L, N*P)."""
        return self._sum_of_visits(rows.unsqueeze(1), self._unit_visit_codes)

    def _sum_of_visits(self, rows: Tensor, weights: tuple[Tensor, ...]) -> Tensor:
        visits = _take(rows, self._visit_rows).chunk(len(weights), -1)
        pairs = zip(visits, weights, strict=True)
        total = torch.mul(*next(pairs))
        for visit, weight in pairs:  # in place: all products at once would be a large temporary
            total.addcmul_(visit, weight)
        return total

    def channel(self, correlation: Tensor, gram: Tensor, loading: Tensor | None = None) -> Tensor:
        """Phi[:,n,p] = conj(W_n ∘ X X^H)^-1 pool(Y X^H)[:,n,p]: one small solve per port.

        Args:
            correlation: `correlate(Y, X)`.
            gram: X X^H (B, K, K).
            loading: (B,), a ridge as a share of the diagonal.
        """
        grams = self.code_grams * gram.mT.unsqueeze(1)
        ridge = None if loading is None else loading[:, None, None] * real_diagonal(grams)
        pooled = self.pool(correlation).unflatten(-1, (len(self.code_grams), len(self.phases)))
        return (inverse(grams, ridge) @ pooled.transpose(1, 2)).transpose(1, 2).contiguous()

    def adjoint(self, channel: Tensor) -> Tensor:
        """A^H (B, K, I*P*M), with A[(i,p,m),k] = Phi[k,sel[i,m],p] C[i,k]."""
        return _take(channel.flatten(2).conj_physical(), self._entry_of_row) * self._row_codes


def _for_weights(schedule: Schedule, _phases: object, _codes: object, like: Tensor) -> LeastSquares:
    return LeastSquares(schedule, like)


def matched_filters(phases: Tensor) -> Tensor:
    """conj(Theta) over the energy of each column (P, Nr). It inverts an orthogonal Theta."""
    return phases.conj_physical() / energy(phases.mT, 1)


def rows_by_target(targets: np.ndarray) -> np.ndarray:
    """(most visits, targets): the positions that hold each target, padded with len(targets)."""
    counts = np.bincount(targets)
    order = np.argsort(targets, kind="stable")
    visit = np.arange(len(targets)) - np.repeat(counts.cumsum() - counts, counts)
    table = np.full((counts.max(), len(counts)), len(targets))
    table[visit, targets[order]] = order
    return table


def _take(values: Tensor, index: Tensor) -> Tensor:
    # On the last axis, gather is several times faster than indexing.
    return values.gather(-1, index.expand(*values.shape[:-1], -1))
