"""What a misfit points to: a direct link, or channels that change within the frame.

Each possible cause is a wider model of A. It is reported if it explains most of the excess over the
noise. The excess is counted per degree of freedom, so a model gains nothing just by having more
unknowns.

Indices: f frame, i and j block, n port, p slot, k user, a and b column of A, e offset.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, einsum

from ntfas_torch.linalg import (
    energy,
    inner,
    inverse,
    positive,
    squared_magnitude,
    top_eigenvector,
    whitener,
)
from ntfas_torch.model.schedule import Schedule

_LEFT_BY_DIRECT, _LEFT_BY_DRIFT, _LEFT_BY_OFFSETS = 0.5, 0.3, 0.1
"""The largest share of the excess that a cause may leave unexplained. The first two are fitted with
the estimate held fixed, so even the true cause leaves some. Wrong codes can look half like
drift."""
OFFSET_STEPS = 20
"""Steps of the search on each side, up to one cycle per frame."""


class Leftover(NamedTuple):
    """What a model leaves of the free A, in units of the noise."""

    error: Tensor  # (F, I*P*M, K)
    root: Tensor  # L (F, K, K), with L L^H = X X^H over the noise variance
    freedom: int

    @property
    def excess(self) -> Tensor:
        """(F,), near 0 if only noise is left, and NaN if the model can fit anything."""
        return energy(self.error @ self.root) / (self.freedom if self.freedom > 0 else math.nan) - 1


def find_causes(
    free: Tensor, left: Leftover, ris_to_bs: Tensor, schedule: Schedule, margin: float
) -> tuple[Tensor, Tensor]:
    """Whether each frame (F,) points to a direct link, and whether to a drift or an offset.

    Args:
        free: the best A (F, I*P*M, K) for the estimated X.
        left: what the estimate leaves of it.
        ris_to_bs: the estimated H (F, N, Nr).
        margin: the largest excess that noise alone may cause.
    """
    beside_direct = _less_direct_link(left, schedule)
    direct = beside_direct.excess < _LEFT_BY_DIRECT * left.excess
    remaining = beside_direct.excess
    beside_drift = _less_drift(beside_direct, ris_to_bs, schedule).excess
    drift = (remaining > margin) & (beside_drift < _LEFT_BY_DRIFT * remaining)
    steady, rotating = _excess_without_and_with_offsets(free @ left.root, schedule)
    offset = (steady > margin) & (rotating < _LEFT_BY_OFFSETS * steady)
    return direct, drift | offset


def _less_direct_link(left: Leftover, schedule: Schedule) -> Leftover:
    """Subtract the part of each user's channel to each port that is the same in every slot."""
    error = left.error.unflatten(1, schedule.frame_shape)
    codes = torch.tensor(schedule.code_values, device=error.device)
    constant = _steady_part(error.mean(2, keepdim=True), codes, schedule)
    unknowns = len(schedule.sounded_ports) * schedule.users
    return Leftover((error - constant).flatten(1, 3), left.root, left.freedom - unknowns)


def _less_drift(left: Leftover, ris_to_bs: Tensor, schedule: Schedule) -> Leftover:
    """Subtract a linear and a quadratic change of G over time."""
    ports, patterns, pattern_of_slot, codes = schedule.timeline(left.error)
    reflected = ris_to_bs[:, ports] * patterns[pattern_of_slot].unsqueeze(1)
    codes = codes.repeat_interleave(ports.shape[1], 0)
    time = torch.linspace(-1, 1, len(ports), dtype=torch.float64, device=codes.device)
    error = left.error
    for course in (time, time**2 - 1 / 3):
        paths = (reflected * course[:, None, None]).flatten(1, 2)
        step = paths @ (inverse(paths.mH @ paths) @ (paths.mH @ (error * codes.conj()))) * codes
        length = inner(step.mT, error.mT, 1) / positive(energy(step.mT, 1))  # 1 for unit codes
        error = error - step * length.unsqueeze(1)
    return Leftover(error, left.root, left.freedom - 2 * schedule.ris_elements * schedule.users)


def _excess_without_and_with_offsets(signal: Tensor, schedule: Schedule) -> tuple[Tensor, Tensor]:
    """The excess (F,) in `signal` (F, I*P*M, K) over any Phi, without and with frequency offsets.

    A large offset spoils the receiver's estimate, so that is not used. For each user, this finds
    the mix of the signal's columns and the offset under which the visits to a port agree best.
    """
    (blocks, slots, _), users = schedule.frame_shape, schedule.users
    basis = (signal @ whitener(signal.mH @ signal).mH).unflatten(1, schedule.frame_shape)
    offsets = torch.arange(-OFFSET_STEPS, OFFSET_STEPS + 1, device=signal.device)
    offsets = offsets.double() / OFFSET_STEPS
    blocks_in_order = torch.arange(blocks).to(offsets)
    rotations = torch.exp(2j * math.pi / blocks * offsets[:, None] * blocks_in_order)
    codes = rotations.unsqueeze(-1) * torch.tensor(schedule.code_values, device=signal.device)

    visits = _visits(schedule, signal)
    weights = einsum("imn,ik->nk", visits, codes[0] * codes[0].conj()).real.mean(-1)
    by_port = einsum("fipma,imn->fnpia", basis, visits * positive(weights).rsqrt())
    by_port = by_port.flatten(3).flatten(1, 2)
    pairs = (by_port.mH @ by_port).unflatten(2, (blocks, users)).unflatten(1, (blocks, users))
    grams = einsum("fiajb,eijk->fekab", pairs, codes.unsqueeze(2) * codes.conj().unsqueeze(1))
    mixes = top_eigenvector(grams)
    best = inner(mixes, (grams @ mixes.unsqueeze(-1)).squeeze(-1), 1).argmax(1, keepdim=True)

    freedom = users * (signal.shape[1] - len(schedule.sounded_ports) * slots - users + 1)
    excesses = []
    for chosen in (torch.full_like(best, OFFSET_STEPS), best):
        mix = mixes.take_along_dim(chosen.unsqueeze(-1), 1)[:, 0]
        rotated = codes[None].take_along_dim(chosen.unsqueeze(2), 1)[:, 0]
        columns = einsum("fipma,fka->fipmk", basis, mix)
        model = _steady_part(columns, rotated, schedule).flatten(1, 3)
        error = signal - model @ (inverse(model.mH @ model) @ (model.mH @ signal))
        excesses.append(energy(error) / (freedom if freedom > 0 else math.nan) - 1)
    return excesses[0], excesses[1]


def _steady_part(rows: Tensor, codes: Tensor, schedule: Schedule) -> Tensor:
    """The nearest Phi[sel[i,m],p,k] C[i,k] to rows (F, I, P, M, K), for codes ([F,] I, K)."""
    visits = _visits(schedule, rows)
    weights = einsum("imn,...ik->...nk", visits.real, squared_magnitude(codes)).unsqueeze(-2)
    codes = codes[..., None, None, :]
    phi = einsum("fipmk,imn->fnpk", rows * codes.conj(), visits) / positive(weights)
    return einsum("fnpk,imn->fipmk", phi, visits) * codes


def _visits(schedule: Schedule, like: Tensor) -> Tensor:
    """(I, M, sounded ports): 1 where that chain reads that port."""
    visits = schedule.selection_values[..., None] == schedule.sounded_ports
    return torch.tensor(visits, device=like.device).to(like.dtype)
