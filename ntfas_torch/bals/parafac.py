"""Stage 2's model, Phi[k,n,p] = sum_r G[r,k] H[n,r] Theta[p,r]: its updates and its starts.

They see Phi through F[k,n,r] = sum_p conj(Theta[p,r]) Phi[k,n,p], here `matched` (B, K, N, Nr),
and Theta through O = Theta^T conj(Theta), here `overlap`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import energy, inverse, positive, real_diagonal, row_gram, top_eigenvector

_FIRST_RIDGE, _LAST_RIDGE = 0.2, 2e-6
"""Relative to the size of one element's slice of F."""


class Channels(NamedTuple):
    """H, G and the direct link of the sounded ports. H and G may share their scale in any way."""

    ris_to_bs: Tensor  # (B, N, Nr)
    user_to_ris: Tensor  # (B, Nr, K)
    converged: Tensor  # (B,)
    direct: Tensor | None = None  # D (B, N, K)

    def composite(self, phases: Tensor) -> Tensor:
        """Phi (B, K, N, P)."""
        reflected = (self.user_to_ris.mT.unsqueeze(2) * self.ris_to_bs.unsqueeze(1)) @ phases.mT
        return reflected if self.direct is None else reflected + self.direct.mT.unsqueeze(-1)

    def scaled(self, gain: Tensor) -> "Channels":
        """These channels with each user's multiplied by its `gain` (B, K, 1)."""
        direct = None if self.direct is None else self.direct * gain.mT
        return self._replace(user_to_ris=self.user_to_ris * gain.mT, direct=direct)


def update_factors(
    matched: Tensor, overlap: Tensor, user_to_ris: Tensor, ridge: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """H = (sum_k F[k,n,r] conj(G[r,k])) (O ∘ G G^H)^-1, and then G^T likewise from H^T."""

    def update(matched: Tensor, other: Tensor) -> Tensor:
        return (matched * other.mH.unsqueeze(2)).sum(1) @ inverse(overlap * row_gram(other), ridge)

    ris_to_bs = update(matched, user_to_ris)
    return ris_to_bs, update(matched.transpose(1, 2), ris_to_bs.mT).mT


def rank_one_fits(cascade: Tensor) -> Channels:
    """The best G[r,k] H[n,r] for each element's slice of `cascade` (B, K, N, Nr)."""
    slices = cascade.permute(0, 3, 1, 2).contiguous()
    user_to_ris = top_eigenvector(row_gram(slices))
    ris_to_bs = (user_to_ris.conj().unsqueeze(-1) * slices).sum(2).mT
    return Channels(ris_to_bs, user_to_ris, cascade.new_ones(len(cascade), dtype=torch.bool))


def annealed_start(matched: Tensor, overlap: Tensor, user_to_ris: Tensor, slack: float) -> Tensor:
    """G (B, Nr, K) after regularised updates with momentum, from rows of about unit norm.

    If Theta has a rank below Nr, plain updates can end in a local minimum, or in huge terms that
    cancel each other. Regularisation prevents both, and its weight decays to almost zero. It decays
    more slowly if `slack`, the number of spare equations for each unknown, is small.
    """
    passes = round(min(max(30 / max(slack, 1e-3), 20), 400))
    momentum = min(1 - 12 / passes, 0.9)
    size = positive(energy(matched, 3) / len(overlap)).sqrt()[:, None]
    previous = user_to_ris = user_to_ris * (size / real_diagonal(overlap)).sqrt()[:, :, None] / 2
    size = size.expand(-1, len(overlap))
    for index in range(passes):
        ridge = size * _FIRST_RIDGE * (_LAST_RIDGE / _FIRST_RIDGE) ** (index / passes)
        guess, previous = user_to_ris + momentum * (user_to_ris - previous), user_to_ris
        _, user_to_ris = update_factors(matched, overlap, guess, ridge)
    return user_to_ris
