"""Stage 2: fit Phi[k,n,p] = sum_r G[r,k] H[n,r] Theta[p,r], a PARAFAC model with Theta known."""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import energy, inverse, is_readable, row_gram, top_eigenvector
from ntfas_torch.receivers.loop import has_settled, iterate
from ntfas_torch.receivers.updates import Updates

_TOLERANCE = 1e-6
_MOST_PASSES = 5000
_PASSES_WITHOUT_SYNC = 100
"""Where looking at the stopping rule would stall the device, every frame gets this many."""


class Channels(NamedTuple):
    """H and G of the sounded ports, in any gauge."""

    ris_to_bs: Tensor  # (B, N, Nr)
    user_to_ris: Tensor  # (B, Nr, K)
    converged: Tensor  # (B,)

    def composite(self, phases: Tensor) -> Tensor:
        """Phi (B, K, N, P)."""
        return (self.user_to_ris.mT.unsqueeze(2) * self.ris_to_bs.unsqueeze(1)) @ phases.mT


class _Data(NamedTuple):
    channel: Tensor
    matched: Tensor  # F[k,n,r] = sum_p conj(Theta[p,r]) Phi[k,n,p]
    energy: Tensor


class _State(NamedTuple):
    ris_to_bs: Tensor
    user_to_ris: Tensor
    fit: Tensor


def separate(
    channel: Tensor,
    updates: Updates,
    *,
    weighted: bool = False,
    start: Channels | None = None,
    may_sync: bool = True,
) -> Channels:
    """The least-squares H and G for Phi (B, K, N, P).

    With orthogonal columns in Theta, each element is one rank-one fit. Otherwise that is the
    start of the paper's alternating updates.

    Args:
        weighted: count each port by its visits. The paper counts all alike.
        start: an earlier fit to go on from, where the fit is iterative.
        may_sync: whether the host may wait for an accelerator to see if a frame has converged.
    """
    if weighted:
        weights = updates.port_energy.sqrt()[:, None]
        fit = separate(channel * weights, updates, start=start, may_sync=may_sync)
        return fit._replace(ris_to_bs=fit.ris_to_bs * weights.reciprocal())

    schedule, phases = updates.schedule, updates.phases
    # Phases under training need not stay orthogonal.
    if schedule.has_orthogonal_phases and not phases.requires_grad:
        return _rank_one_fits(channel @ (phases.conj() / energy(phases.mT, 1)))
    overlap, matched = row_gram(phases.mT), channel @ phases.conj()
    if start is None:
        full_rank = schedule.phase_rank == schedule.ris_elements
        start = _rank_one_fits(matched @ inverse(overlap) if full_rank else matched)

    def step(index: int, data: _Data, state: _State) -> tuple[_State, Tensor]:
        ris_to_bs = _update_factor(data.matched, state.user_to_ris, overlap)
        user_to_ris = _update_factor(data.matched.transpose(1, 2), ris_to_bs.mT, overlap).mT
        fit = Channels(ris_to_bs, user_to_ris, data.energy).composite(phases)
        change, residual = energy(fit - state.fit, 3), energy(data.channel - fit, 3)
        done = has_settled(change, residual, data.energy, _TOLERANCE)
        return _State(ris_to_bs, user_to_ris, fit), done

    stop_early = may_sync or is_readable(channel)
    state, _, converged = iterate(
        step,
        _Data(channel, matched, energy(channel, 3)),
        _State(start.ris_to_bs, start.user_to_ris, start.composite(phases)),
        _MOST_PASSES if stop_early else _PASSES_WITHOUT_SYNC,
        stop_early=stop_early,
    )
    return Channels(state.ris_to_bs, state.user_to_ris, converged)


def _update_factor(matched: Tensor, other: Tensor, overlap: Tensor) -> Tensor:
    """H = (sum_k F[k,n,r] conj(G[r,k])) (O ∘ G G^H)^-1, and G^T likewise with H^T for G."""
    return (matched * other.mH.unsqueeze(2)).sum(1) @ inverse(overlap * row_gram(other))


def _rank_one_fits(cascade: Tensor) -> Channels:
    """The best G[r,k] H[n,r] for each element's slice of `cascade` (B, K, N, Nr)."""
    slices = cascade.permute(0, 3, 1, 2).contiguous()
    user_to_ris = top_eigenvector(row_gram(slices))
    ris_to_bs = (user_to_ris.conj().unsqueeze(-1) * slices).sum(2).mT
    return Channels(ris_to_bs, user_to_ris, torch.ones_like(cascade[:, 0, 0, 0], dtype=torch.bool))
