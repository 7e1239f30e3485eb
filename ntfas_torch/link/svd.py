"""The paper's design: every subset of the ports, each with the phases of a singular vector.

A direct link counts as one more element, whose phase is 0.
"""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.linalg import energy, inner, is_readable, khatri_rao, top_eigenvector
from ntfas_torch.link.candidates import Paths, log_det
from ntfas_torch.link.phases import Levels, anchored, nearest_phase, phasor
from ntfas_torch.link.rate import Link

_CACHE_ENTRIES = 2**19
"""On a CPU, subsets are rated in chunks that stay in the cache."""
_DEVICE_ENTRIES = 2**24
_TURNS = 8
"""Common turns of the phases that are tried on given states, which need not lie evenly."""
_SQUARINGS = {torch.complex64: (7, 16), torch.complex128: (8, 32)}
"""What suffices for most eigenvectors, and what suffices when the top two eigenvalues are close."""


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
        torch.cat([_rated(chunk.at(part[None]), levels)[0] for part in subsets.split(at_once)], 1)
        for chunk in paths.split(max(1, at_once // len(subsets)))
    ]
    ports = subsets[torch.cat(rates).argsort(descending=True, stable=True)[:, :count]]
    return Link(ports, _rated(paths.at(ports), levels)[1])


@functools.lru_cache(maxsize=8)
def _all_subsets(ports: int, chains: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(ports), chains)), np.int64)


def _rated(selected: Paths, levels: Levels) -> tuple[Tensor, Tensor]:
    """The rates (B, S) of the selected ports, and the phases (B, S, Nr) that give them."""
    aims = anchored(_singular_vector(selected), None)[..., -selected.g.shape[1] :]
    turns = _TURNS if isinstance(levels, Tensor) else 1
    angles = torch.arange(turns, device=aims.device).to(aims.real) * (2 * math.pi / turns)
    phases = torch.stack([nearest_phase(aims * turn, levels) for turn in phasor(angles)])
    rates, best = torch.stack([log_det(selected.equivalent(each)) for each in phases]).max(0)
    return rates, phases.take_along_dim(best[None, ..., None], 0)[0]


def _singular_vector(selected: Paths) -> Tensor:
    """conj(u), as (B, S, Nr), after the direct link's entry if there is one."""
    h, g, direct = selected
    chains, (elements, users) = h.shape[2], g.shape[1:]
    if elements <= chains * users and direct is None:
        return _settled_eigenvector((h.mH @ h) * (g.conj() @ g.mT).unsqueeze(1))
    unfolded = khatri_rao(h, g.mT.unsqueeze(1))
    if direct is not None:
        unfolded = torch.cat([direct.flatten(2).unsqueeze(-1), unfolded], -1)
    left = _settled_eigenvector(unfolded @ unfolded.mH)
    return (left.conj().unsqueeze(-2) @ unfolded).squeeze(-2).conj()


def _settled_eigenvector(gram: Tensor) -> Tensor:
    """`top_eigenvector`, with a residual at rounding level even if the top two nearly tie."""
    usual, thorough = _SQUARINGS[gram.dtype]
    if not is_readable(gram):
        return top_eigenvector(gram, thorough)
    vector = top_eigenvector(gram, usual)
    image = (gram @ vector.unsqueeze(-1)).squeeze(-1)
    value = inner(vector, image, 1)
    residual = energy(image - value.unsqueeze(-1) * vector, 1)
    unsettled = residual > (8 * torch.finfo(gram.dtype).eps * value) ** 2
    vector[unsettled] = top_eigenvector(gram[unsettled], thorough)
    return vector
