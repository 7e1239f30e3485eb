"""The paper's design: every subset of the ports, each with the phases of a singular vector.

Here H (B, N, Nr) and G (B, Nr, K) are in units of the noise: the rate is `log_det` of Heq.
"""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.linalg import energy, inner, is_readable, top_eigenvector
from ntfas_torch.link.phases import anchored
from ntfas_torch.link.rate import Link, log_det

_CACHE_ENTRIES = 2**18
"""On a CPU, subsets are rated in chunks whose unfoldings stay in the cache."""
_DEVICE_ENTRIES = 2**24
_SQUARINGS = {torch.complex64: (7, 16), torch.complex128: (8, 32)}
"""What suffices for most eigenvectors, and what suffices when the top two eigenvalues are close."""


def best_subsets(h: Tensor, g: Tensor, chains: int, levels: int | None, count: int) -> Link:
    """The `count` best subsets (B, count, M) and their phases (B, count, Nr), best first.

    With `levels`, phases are rounded before the subsets are rated. Ties go to the earlier subset.
    """
    subsets = torch.as_tensor(_all_subsets(h.shape[1], chains), device=h.device)
    cascade = h.unsqueeze(2) * g.mT.unsqueeze(1)  # (B, N, K, Nr)
    budget = _CACHE_ENTRIES if is_readable(h) else _DEVICE_ENTRIES
    at_once = max(1, budget // (chains * g.shape[1] * g.shape[2]))
    rates = torch.cat(
        [
            torch.cat([_rates(frames, part, levels) for part in subsets.split(at_once)], 1)
            for frames in cascade.split(max(1, at_once // len(subsets)))
        ]
    )
    ports = subsets[rates.argsort(descending=True, stable=True)[:, :count]]
    frame = torch.arange(len(h), device=h.device)[:, None, None]
    return Link(ports, _phases(cascade[frame, ports].flatten(2, 3), levels))


@functools.lru_cache(maxsize=8)
def _all_subsets(ports: int, chains: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(ports), chains)), np.int64)


def _rates(cascade: Tensor, subsets: Tensor, levels: int | None) -> Tensor:
    """The rates (B, S) of the subsets (S, M)."""
    slices = cascade.index_select(1, subsets.flatten()).unflatten(1, subsets.shape)
    unfolded = slices.flatten(2, 3)
    equivalent = unfolded @ _phases(unfolded, levels).unsqueeze(-1)
    return log_det(equivalent.view(slices.shape[:-1]))


def _phases(unfolded: Tensor, levels: int | None) -> Tensor:
    """exp(-j angle(u)), as (..., Nr), from the transposed mode-3 unfolding Z^T (..., M*K, Nr).

    conj(u) is the top right singular vector of Z^T, found from the smaller of its Gram matrices.
    """
    if unfolded.shape[-1] <= unfolded.shape[-2]:
        return anchored(_settled_eigenvector(unfolded.mH @ unfolded), levels)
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
