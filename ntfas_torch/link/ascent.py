"""Coordinate ascent on the rate: the best port for one chain, the best phase for one element.

Here H (B, N, Nr) and G (B, Nr, K) are in units of the noise: the rate is `log_det` of Heq. A
`Link` holds S starts for each frame, as ports (B, S, M) in any order and phases (B, S, Nr).
"""

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.linalg import energy, identity_like, whitener
from ntfas_torch.link.phases import nearest_phase, phasor
from ntfas_torch.link.rate import Link, log_det

STARTS = 32
_HEATS = ((1, 8), (3, 2), (8, 1))
"""Rounds of ascent, and how many starts survive them. Fixed, so no frame waits for another."""


def greedy_starts(h: Tensor, g: Tensor, chains: int, levels: int | None) -> Link:
    """Seeded phases, the same for every frame, each with ports added one by one for their rate."""
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (STARTS, h.shape[-1]))
    phases = nearest_phase(phasor(torch.as_tensor(angles, device=h.device)), levels)
    phases = phases.expand(len(h), -1, -1)
    rows = _all_rows(h, g, phases)
    ports = torch.empty(len(h), STARTS, 0, dtype=torch.int64, device=h.device)
    for _ in range(chains):
        ports = _add_port(rows, ports)
    return Link(ports, phases)


def ascend(h: Tensor, g: Tensor, starts: Link, levels: int | None) -> Link:
    """The best link (B, 1, ...) that the starts lead to. It rates no lower than any of them."""
    ports, phases = starts.ports, starts.phases.to(h.dtype)
    for rounds, survivors in _HEATS:
        for _ in range(rounds):
            phases = _tune_phases(_selected(h, ports), g, phases, levels)
            ports = _swap_ports(_all_rows(h, g, phases), ports)
        rates = log_det(_equivalent(_selected(h, ports), g, phases))
        best = rates.argsort(descending=True, stable=True)[:, :survivors, None]
        ports, phases = ports.take_along_dim(best, 1), phases.take_along_dim(best, 1)
    return Link(ports, phases)


def _tune_phases(selected: Tensor, g: Tensor, phases: Tensor, levels: int | None) -> Tensor:
    """Give each element in turn its best phase (Zhang and Zhang, arXiv:1910.01573).

    With u its column of H[ports], v its row of G and E = Heq - theta u v, the determinant rises
    with Re(conj(theta) s), where s = u^H (I + E E^H + |v|² u u^H)^-1 E v^H. So the allowed phase
    nearest to that of s is the best one.
    """
    equivalent = _equivalent(selected, g, phases)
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


def _swap_ports(rows: Tensor, ports: Tensor) -> Tensor:
    """Free each chain in turn, and give it the best port, which may be the one that it had."""
    for _ in range(ports.shape[-1]):
        ports = _add_port(rows, ports[..., 1:])
    return ports


def _add_port(rows: Tensor, ports: Tensor) -> Tensor:
    """`ports` (B, S, m), and after them the port that adds most to their rate.

    A row e of `rows` multiplies the determinant by 1 + e (I + E^H E)^-1 e^H, E being those taken.
    """
    taken = rows.take_along_dim(ports.unsqueeze(-1), 2)
    gram = taken.mH @ taken
    gains = energy(rows @ whitener(gram + identity_like(gram)).mH, 1)
    return torch.cat([ports, gains.scatter(-1, ports, -1).argmax(-1, keepdim=True)], -1)


def _all_rows(h: Tensor, g: Tensor, phases: Tensor) -> Tensor:
    """H diag(phases) G, as (B, S, N, K)."""
    return torch.einsum("bnr,bsrk->bsnk", h, phases.unsqueeze(-1) * g.unsqueeze(1)).contiguous()


def _selected(h: Tensor, ports: Tensor) -> Tensor:
    """H[ports], as (B, S, M, Nr)."""
    return h[torch.arange(len(h), device=h.device)[:, None, None], ports]


def _equivalent(selected: Tensor, g: Tensor, phases: Tensor) -> Tensor:
    """Heq, as (B, S, M, K)."""
    return (selected * phases.unsqueeze(-2)) @ g.unsqueeze(1)
