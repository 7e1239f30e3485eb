"""The paper's design: every subset of the ports, each with the phases of a singular vector.

A direct link counts as one more element, whose phase is 0.
"""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.linalg import is_readable, phasor, unit_phase
from ntfas_torch.link.candidates import Paths, many_log_dets, select_ports
from ntfas_torch.link.eigenvector import settled_eigenvector
from ntfas_torch.link.phases import Levels, nearest_phase
from ntfas_torch.link.rate import Link

_CACHE_ENTRIES = 2**20
"""On a CPU, subsets are rated in chunks that stay in the cache."""
_DEVICE_ENTRIES = 2**24
_ROTATIONS = 8
"""How many common rotations of the phases are tried if the surface has given, uneven states."""
_LARGEST_TABLE = 32
"""Up to this many elements, each port's term of Z^H Z is computed once, for all subsets."""


def best_subsets(
    h: Tensor, g: Tensor, chains: int, levels: Levels, count: int, direct: Tensor | None = None
) -> Link:
    """The `count` best candidates, as ports (B, count, M) and phases (B, count, Nr), best first.

    Phases are rounded to what is allowed before they are rated. Ties go to the earlier subset.
    """
    paths = Paths(h, g, direct)
    subsets = torch.as_tensor(_all_subsets(paths.h.shape[1], chains), device=paths.h.device)
    budget = _CACHE_ENTRIES if is_readable(paths.h) else _DEVICE_ENTRIES
    at_once = max(1, budget // (chains * math.prod(paths.g.shape[1:])))
    rates = [
        torch.cat([_rated(chunk, part[None], levels)[0] for part in subsets.split(at_once)], 1)
        for chunk in paths.split(max(1, at_once // len(subsets)))
    ]
    ports = subsets[torch.cat(rates).argsort(descending=True, stable=True)[:, :count]]
    return Link(ports, _rated(paths, ports, levels)[1])


@functools.lru_cache(maxsize=8)
def _all_subsets(ports: int, chains: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(ports), chains)), np.int64)


def _rated(paths: Paths, ports: Tensor, levels: Levels) -> tuple[Tensor, Tensor]:
    """The rates (B, S) of the ports (B or 1, S, M), and the phases (B, S, Nr) that give them."""
    selected, aims = paths.at(ports), _singular_vector(paths, ports)
    if levels is not None or paths.direct is not None:
        aims = (aims * unit_phase(aims[..., :1]).conj())[..., -paths.g.shape[1] :]
    if not isinstance(levels, Tensor):
        phases = nearest_phase(aims, levels)
        return many_log_dets(selected.equivalent(phases)), phases
    angles = torch.arange(_ROTATIONS, device=aims.device).to(aims.real) * (2 * math.pi / _ROTATIONS)
    phases = torch.stack([nearest_phase(aims * each, levels) for each in phasor(angles)])
    rates, best = torch.stack([many_log_dets(selected.equivalent(each)) for each in phases]).max(0)
    return rates, phases.take_along_dim(best[None, ..., None], 0)[0]


def _singular_vector(paths: Paths, ports: Tensor) -> Tensor:
    """conj(u) (B, S, Nr), not normalised. With a direct link, its entry comes first.

    With Z (M*K, Nr) the transposed mode-3 unfolding, conj(u) is the top eigenvector of Z^H Z, a
    sum with one term for each port. For a large RIS it comes from the smaller Z Z^H instead.
    """
    slices = paths.h.unsqueeze(2) * paths.g.mT.unsqueeze(1)
    if paths.direct is not None:
        slices = torch.cat([paths.direct.unsqueeze(-1), slices], -1)
    users, size = slices.shape[2:]
    rows = ports.shape[-1] * users
    if size <= min(rows, _LARGEST_TABLE):
        return settled_eigenvector(_sum_over_ports(slices.mH @ slices, ports))
    unfolded = select_ports(slices, ports).flatten(2, 3)
    if size <= rows:
        return settled_eigenvector(unfolded.mH @ unfolded)
    left = settled_eigenvector(unfolded @ unfolded.mH)
    return (left.conj().unsqueeze(-2) @ unfolded).squeeze(-2).conj()


def _sum_over_ports(terms: Tensor, ports: Tensor) -> Tensor:
    """`select_ports(terms, ports).sum(2)` for terms (B, N, n, n), with no large array between."""
    frames, count, size, _ = terms.shape
    rows = ports + count * torch.arange(frames, device=ports.device)[:, None, None]
    table = torch.view_as_real(terms).reshape(frames * count, 2 * size**2)
    sums = torch.nn.functional.embedding_bag(rows.flatten(0, 1), table, mode="sum")
    return torch.view_as_complex(sums.view(*rows.shape[:2], size, size, 2))
