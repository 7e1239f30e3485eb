"""The paper's design: every subset of the ports, each with the phases of a singular vector.

Here H (B, N, Nr) and G (B, Nr, K) are in units of the noise: the rate is `log_det` of Heq.
"""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.linalg import energy, inner, is_readable, khatri_rao, top_eigenvector
from ntfas_torch.link.candidates import equivalent_channel, log_det, select_ports
from ntfas_torch.link.phases import anchored
from ntfas_torch.link.rate import Link

_CACHE_ENTRIES = 2**19
"""On a CPU, subsets are rated in chunks that stay in the cache."""
_DEVICE_ENTRIES = 2**24
_SQUARINGS = {torch.complex64: (7, 16), torch.complex128: (8, 32)}
"""What suffices for most eigenvectors, and what suffices when the top two eigenvalues are close."""


def best_subsets(h: Tensor, g: Tensor, chains: int, levels: int | None, count: int) -> Link:
    """The `count` best subsets (B, count, M) and their phases (B, count, Nr), best first.

    With `levels`, phases are rounded before the subsets are rated. Ties go to the earlier subset.
    """
    subsets = torch.as_tensor(_all_subsets(h.shape[1], chains), device=h.device)
    budget = _CACHE_ENTRIES if is_readable(h) else _DEVICE_ENTRIES
    at_once = max(1, budget // (chains * g.shape[1] * g.shape[2]))
    frames = max(1, at_once // len(subsets))
    rates = [
        torch.cat([_rates(hs, gs, part, levels) for part in subsets.split(at_once)], 1)
        for hs, gs in zip(h.split(frames), g.split(frames), strict=True)
    ]
    ports = subsets[torch.cat(rates).argsort(descending=True, stable=True)[:, :count]]
    return Link(ports, _phases(select_ports(h, ports), g, levels))


@functools.lru_cache(maxsize=8)
def _all_subsets(ports: int, chains: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(ports), chains)), np.int64)


def _rates(h: Tensor, g: Tensor, subsets: Tensor, levels: int | None) -> Tensor:
    """The rates (B, S) of the subsets (S, M)."""
    selected = select_ports(h, subsets.unsqueeze(0))
    return log_det(equivalent_channel(selected, g, _phases(selected, g, levels)))


def _phases(selected: Tensor, g: Tensor, levels: int | None) -> Tensor:
    """exp(-j angle(u)), as (B, S, Nr), for Hs = `selected` (B, S, M, Nr).

    With Z (M*K, Nr) the transposed mode-3 unfolding, conj(u) is the top eigenvector of
    Z^H Z = (Hs^H Hs) ∘ (conj(G) G^T). For a large RIS it comes from the smaller Z Z^H instead.
    """
    chains, (elements, users) = selected.shape[2], g.shape[1:]
    if elements <= chains * users:
        gram = (selected.mH @ selected) * (g.conj() @ g.mT).unsqueeze(1)
        return anchored(_settled_eigenvector(gram), levels)
    unfolded = khatri_rao(selected, g.mT.unsqueeze(1))
    left = _settled_eigenvector(unfolded @ unfolded.mH)
    return anchored((left.conj().unsqueeze(-2) @ unfolded).squeeze(-2).conj(), levels)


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
