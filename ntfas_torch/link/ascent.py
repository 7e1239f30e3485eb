"""Coordinate ascent on the rate: the best port for one chain, the best phase for one element.

Here H (B, N, Nr) and G (B, Nr, K) are in units of the noise: the rate is `log_det` of Heq. A
`Link` holds S starts for each frame, as ports (B, S, M) in any order and phases (B, S, Nr).
"""

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.linalg import identity_like, whitener
from ntfas_torch.link.candidates import equivalent_channel, log_det, select_ports
from ntfas_torch.link.phases import nearest_phase, phasor
from ntfas_torch.link.rate import Link

STARTS = 16
_HEATS = ((1, 8), (2, 4), (2, 2), (2, 1), (4, 1))
"""Sweeps over the phases, and how many starts survive them. Ports are swapped between two heats.

The counts are fixed, so that no frame depends on another and nothing waits for the device.
"""


def greedy_starts(h: Tensor, g: Tensor, chains: int, levels: int | None) -> Link:
    """Seeded phases, the same for every frame, each with ports added one by one for their rate."""
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (STARTS, h.shape[-1]))
    phases = nearest_phase(phasor(torch.as_tensor(angles, device=h.device)), levels)
    phases = phases.expand(len(h), -1, -1)
    channels = _port_channels(h, g, phases)
    ports = torch.empty(len(h), STARTS, 0, dtype=torch.int64, device=h.device)
    for _ in range(chains):
        ports = _add_port(channels, ports)
    return Link(ports, phases)


def ascend(h: Tensor, g: Tensor, starts: Link, levels: int | None) -> Link:
    """The best link (B, 1, ...) that the starts lead to. It rates no lower than any of them."""
    ports, phases = starts.ports, starts.phases.to(h.dtype)
    for heat, (sweeps, survivors) in enumerate(_HEATS):
        if heat:  # a start's ports already suit its phases
            ports = _swap_ports(_port_channels(h, g, phases), ports)
        selected = select_ports(h, ports)
        for _ in range(sweeps):
            phases = _tune_phases(selected, g, phases, levels)
        rates = log_det(equivalent_channel(selected, g, phases))
        best = rates.argsort(descending=True, stable=True)[:, :survivors, None]
        ports, phases = ports.take_along_dim(best, 1), phases.take_along_dim(best, 1)
    return Link(ports, phases)


def _tune_phases(selected: Tensor, g: Tensor, phases: Tensor, levels: int | None) -> Tensor:
    """Give each element in turn its best phase (Zhang and Zhang, arXiv:1910.01573).

    With u its column of H[ports], v its row of G and E = Heq - theta u v, the determinant rises
    with Re(conj(theta) s), where s = u^H (I + E E^H + |v|² u u^H)^-1 E v^H. So the allowed phase
    nearest to that of s is the best one.
    """
    equivalent = equivalent_channel(selected, g, phases)
    eye = torch.eye(selected.shape[2], dtype=g.dtype, device=g.device)
    tuned = []
    for element in range(g.shape[1]):
        u, v = selected[..., element, None], g[:, None, None, element]
        path = u * v
        rest = equivalent - phases[..., element, None, None] * path
        both = torch.cat([rest, path], -1)
        weighted = torch.linalg.solve_ex(eye + both @ both.mH, u).result
        slope = ((weighted * v).conj() * rest).sum((-2, -1))
        tuned.append(nearest_phase(slope, levels))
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


def _port_channels(h: Tensor, g: Tensor, phases: Tensor) -> Tensor:
    """(H diag(phases) G)^T, as (B, S, K, N). Products run fastest with the long axis last."""
    reflected = phases.unsqueeze(-2) * g.mT.unsqueeze(1)
    return (reflected.flatten(1, 2) @ h.mT).unflatten(1, reflected.shape[1:3])
