"""Coordinate ascent on the rate: the best port for one chain, the best phase for one element.

A `Link` holds S starts for each frame, as ports (B, S, M) in any order and phases (B, S, Nr).
"""

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.linalg import energy, identity_like, phasor, squared_magnitude, whitener
from ntfas_torch.link.candidates import Paths, log_det
from ntfas_torch.link.phases import Levels, nearest_phase
from ntfas_torch.link.rate import Link

STARTS = 16
_ROUNDS = ((1, 8), (2, 4), (2, 2), (2, 1), (4, 1))
"""For each round: the sweeps over the phases, and how many of the best starts go on to the next.

The ports are improved between two rounds. The counts are fixed, so that no frame's result depends
on another frame, and the host never has to wait for a GPU.
"""
_STEPS, _STRIDE, _MOMENTUM = 12, 0.9, 0.3
"""The settings of `_rotate_all`, which replaces the early sweeps if any phase is allowed."""


def greedy_starts(
    h: Tensor, g: Tensor, chains: int, levels: Levels, direct: Tensor | None = None
) -> Link:
    """Starts with seeded random phases. Each gets its ports one by one, always the best next."""
    frames, _, elements = h.shape
    phases = nearest_phase(_seeded_phases(elements, h.device), levels).expand(frames, -1, -1)
    channels = Paths(h, g, direct).every_port(phases)
    ports = torch.empty(frames, STARTS, 0, dtype=torch.int64, device=phases.device)
    for _ in range(chains):
        ports = _add_port(channels, ports)
    return Link(ports, phases)


def ascend(
    h: Tensor, g: Tensor, starts: Link, levels: Levels, direct: Tensor | None = None
) -> Link:
    """The best link (B, 1, ...) that the starts lead to. No start has a higher rate."""
    paths, ports, phases = Paths(h, g, direct), starts.ports, starts.phases.to(h.dtype)
    if levels is None:
        ports, phases = _padded_starts(ports, phases)
    for index, (sweeps, survivors) in enumerate(_ROUNDS):
        if index:  # in the first round, a start's ports already suit its phases
            ports = _swap_ports(paths.every_port(phases), ports)
        selected = paths.at(ports)
        if levels is None and index < len(_ROUNDS) - 1:
            phases = _rotate_all(selected, phases)
        else:
            for _ in range(sweeps):
                phases = _sweep(selected, phases, levels)
        rates = log_det(selected.equivalent(phases))
        best = rates.argsort(descending=True, stable=True)[:, :survivors, None]
        ports, phases = ports.take_along_dim(best, 1), phases.take_along_dim(best, 1)
    return Link(ports, phases)


def _seeded_phases(elements: int, device: torch.device) -> Tensor:
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (STARTS, elements))
    return phasor(torch.as_tensor(angles, device=device))


def _padded_starts(ports: Tensor, phases: Tensor) -> tuple[Tensor, Tensor]:
    """Exactly `STARTS` starts. If there are too few subsets, they repeat with random phases."""
    frames, count, elements = phases.shape
    others = _seeded_phases(elements, phases.device)[count:].expand(frames, -1, -1)
    return ports.repeat(1, -(-STARTS // count), 1)[:, :STARTS], torch.cat([phases, others], 1)


def _rotate_all(selected: Paths, phases: Tensor) -> Tensor:
    """Rotate all elements at once towards the rate's gradient, u^H (I + Heq Heq^H)^-1 Heq v^H.

    One step costs as much as one element of a sweep. The steps may overshoot, so a start whose
    rate has fallen keeps its old phases.
    """
    rotated, step = phases, torch.zeros_like(phases.real)
    for _ in range(_STEPS):
        equivalent = selected.equivalent(rotated)
        gram = equivalent @ equivalent.mH
        whitened = torch.linalg.solve_ex(gram + identity_like(gram), equivalent).result
        back = (whitened.flatten(1, 2) @ selected.g.mH).view_as(selected.h)
        gradient = (selected.h.conj() * back).sum(2)
        step = _MOMENTUM * step + _STRIDE * (gradient * rotated.conj()).angle()
        rotated = rotated * phasor(step)
    before, after = (log_det(selected.equivalent(each)) for each in (phases, rotated))
    return torch.where((after > before).unsqueeze(-1), rotated, phases)


def _sweep(selected: Paths, phases: Tensor, levels: Levels) -> Tensor:
    """Give each element in turn its best coefficient (Zhang and Zhang, arXiv:1910.01573).

    Let u be its column of H[ports], v its row of G, E = Heq - theta u v, w = E v^H and
    W = (I + E E^H)^-1. Then theta multiplies the determinant by 1 + 2 Re(conj(theta) s) +
    c |theta|², with s = u^H W w and c = |s|² + (u^H W u) (|v|² - w^H W w).
    """
    equivalent = selected.equivalent(phases)
    eye = torch.eye(equivalent.shape[2], dtype=phases.dtype, device=phases.device)
    tuned = []
    for element in range(phases.shape[-1]):
        u, v = selected.h[..., element, None], selected.g[:, None, None, element]
        path = u * v
        rest = equivalent - phases[..., element, None, None] * path
        both = torch.cat([u, (rest * v.conj()).sum(-1, keepdim=True)], -1)
        forms = both.mH @ torch.linalg.solve_ex(eye + rest @ rest.mH, both).result
        slope, unused = forms[..., 0, 1], energy(v) - forms[..., 1, 1].real
        curvature = squared_magnitude(slope) + forms[..., 0, 0].real * unused
        tuned.append(nearest_phase(slope, levels, curvature))
        equivalent = rest + tuned[-1][..., None, None] * path
    return torch.stack(tuned, -1)


def _swap_ports(channels: Tensor, ports: Tensor) -> Tensor:
    """Free each chain in turn, and give it the best port, which may be the one that it had."""
    for _ in range(ports.shape[-1]):
        ports = _add_port(channels, ports[..., 1:])
    return ports


def _add_port(channels: Tensor, ports: Tensor) -> Tensor:
    """`ports` (B, S, m), and after them the port that adds most to their rate.

    With E the columns of `channels` that are taken, one more column e multiplies the determinant by
    1 + e^H (I + E E^H)^-1 e.
    """
    taken = channels.gather(-1, ports.unsqueeze(-2).expand(*channels.shape[:-1], -1))
    gram = taken @ taken.mH
    white = whitener(gram + identity_like(gram)) @ channels
    gains = (white * white.conj()).sum(-2).real
    return torch.cat([ports, gains.scatter(-1, ports, -1).argmax(-1, keepdim=True)], -1)
