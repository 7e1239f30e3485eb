"""Stage 2: split Phi into H, G and any direct link, in closed form or by alternating updates."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.least_squares import LeastSquares, matched_filters
from ntfas_torch.bals.loop import has_settled, iterate
from ntfas_torch.bals.parafac import Channels, annealed_start, rank_one_fits, update_factors
from ntfas_torch.bals.restarts import RESTARTS, best_of_attempts
from ntfas_torch.bals.starts import seeded_normal
from ntfas_torch.linalg import energy, inverse, is_readable, row_gram
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.separability import surface_phases

_TOLERANCE = 1e-6
_MOST_PASSES = 5000
_PASSES_WITHOUT_SYNC = 100
"""The fixed number of passes on a GPU, if reading the stopping rule would stall the device."""


class _Data(NamedTuple):
    channel: Tensor
    matched: Tensor
    energy: Tensor
    noise: Tensor  # the energy that noise leaves in each degree of freedom


class _State(NamedTuple):
    ris_to_bs: Tensor
    user_to_ris: Tensor
    fit: Tensor
    residual: Tensor


def separate(
    channel: Tensor,
    updates: LeastSquares,
    *,
    weighted: bool = False,
    start: Channels | None = None,
    noise_share: Tensor | None = None,
    restarts: int = RESTARTS,
    may_sync: bool = True,
) -> Channels:
    """The least-squares H and G for Phi (B, K, N, P), and D if the schedule has a direct link.

    If Theta has orthogonal columns, each element of the surface needs one rank-one fit. Otherwise
    those fits are the start of the paper's alternating updates. D absorbs whatever is constant over
    the slots. So with a direct link, the means over the slots are first subtracted from Phi and
    Theta, and D is fitted to the mean that H and G leave unexplained.

    Args:
        weighted: weight each port by how often it is read. The paper weights all ports equally.
        start: an earlier fit to continue from, if the fit is iterative.
        noise_share: (B,), the noise variance over the energy of Y. With it, and a Theta of rank
            below Nr, a frame whose misfit is more than noise starts again, up to `restarts` times.
        may_sync: whether the host may wait for an accelerator to see if a frame has converged.
    """
    schedule, phases = updates.schedule, updates.phases
    is_orthogonal, rank = schedule.has_orthogonal_phases, schedule.phase_rank
    if schedule.direct_link:
        mean_channel, mean_phases = channel.mean(-1), phases.mean(0)
        channel, phases = channel - mean_channel.unsqueeze(-1), phases - mean_phases
        is_orthogonal, rank = _once_centred(schedule)
    if weighted:
        weights = updates.port_weights
        channel = channel * weights
    # Phases under training need not stay orthogonal.
    if is_orthogonal and not schedule.phases.requires_grad:
        filters = matched_filters(phases) if schedule.direct_link else updates.phase_filters
        fit = rank_one_fits(channel @ filters)
    else:
        # Trained phases stay almost orthogonal and need few passes, so it pays to wait for the
        # device and stop early.
        stop_early = may_sync or is_readable(channel) or schedule.phases.requires_grad
        if noise_share is None or not stop_early or rank == schedule.ris_elements:
            restarts = 0
        total = energy(channel, 3)
        if schedule.direct_link:  # its share of the energy counts in `noise_share`
            mean = mean_channel * weights.mT if weighted else mean_channel
            total = total + len(phases) * energy(mean)
        noise = total if noise_share is None else total * noise_share
        frames = _Data(channel, channel @ phases.conj(), total, noise)
        fit = _alternate(frames, phases, rank, start, restarts, stop_early)
    if weighted:
        fit = fit._replace(ris_to_bs=fit.ris_to_bs * weights.reciprocal())
    if schedule.direct_link:
        fit = fit._replace(direct=mean_channel.mT - (fit.ris_to_bs * mean_phases) @ fit.user_to_ris)
    return fit


def channel_unknowns(schedule: Schedule, direct_link: bool | None = None) -> int:
    """The free complex numbers in H, G and D, over the sounded ports.

    D counts if there is a `direct_link`. By default the schedule says that.
    """
    direct_link = schedule.direct_link if direct_link is None else direct_link
    ports, users = len(schedule.sounded_ports), schedule.users
    return schedule.ris_elements * (ports + users - 1) + direct_link * ports * users


def _once_centred(schedule: Schedule) -> tuple[bool, int]:
    """For Theta minus its mean: whether its columns are known to be orthogonal, and its rank."""
    phases = schedule.phase_values
    if np.abs(phases.mean(0)).max() < 1e-12 * np.abs(phases).max():
        return schedule.has_orthogonal_phases, schedule.phase_rank
    return False, surface_phases(schedule)[1]


def _alternate(
    frames: _Data,
    phases: Tensor,
    rank: int,
    start: Channels | None,
    restarts: int,
    stop_early: bool,
) -> Channels:
    (_, users, ports, slots), elements = frames.channel.shape, phases.shape[1]
    overlap, unknowns = row_gram(phases.mT), elements * (ports + users - 1)

    def first_user_to_ris(matched: Tensor, attempt: int) -> Tensor:
        if start is not None:
            return start.user_to_ris
        if rank == elements:
            return rank_one_fits(matched @ inverse(overlap)).user_to_ris
        if attempt == 0:
            rows = rank_one_fits(matched).user_to_ris
        else:
            rows = seeded_normal(attempt, phases, elements, users) / users**0.5
        return annealed_start(matched, overlap, rows, users * ports * rank / unknowns - 1)

    def step(index: int, data: _Data, state: _State) -> tuple[_State, Tensor]:
        ris_to_bs, user_to_ris = update_factors(data.matched, overlap, state.user_to_ris)
        fit = Channels(ris_to_bs, user_to_ris, data.energy).composite(phases)
        change, residual = energy(fit - state.fit, 3), energy(data.channel - fit, 3)
        done = has_settled(change, _TOLERANCE * residual, data.energy)
        return _State(ris_to_bs, user_to_ris, fit, residual), done

    def attempt(data: _Data, number: int) -> tuple[_State, Tensor, Tensor]:
        g = first_user_to_ris(data.matched, number)
        first = _State(g, g, torch.zeros_like(data.channel), data.energy)  # no H yet
        most = _MOST_PASSES if stop_early else _PASSES_WITHOUT_SYNC
        return iterate(step, data, first, most, stop_early=stop_early)

    def is_stuck(data: _Data, state: _State, margin: float = 2) -> Tensor:
        freedom = users * ports * slots - unknowns
        rounding = torch.finfo(data.energy.dtype).eps * data.energy
        return state.residual > margin * (freedom + 5) * data.noise + rounding

    state, _, converged = best_of_attempts(attempt, is_stuck, frames, restarts)
    if rank < elements:  # the ridge can lead two starts to the same wrong minimum
        converged = converged & ~is_stuck(frames, state, margin=10)
    converged = converged if start is None else converged & start.converged
    return Channels(state.ris_to_bs, state.user_to_ris, converged)
