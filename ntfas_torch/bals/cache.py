"""Products with Y, computed for as many frames at a time as fit into the CPU's cache.

With few users, reading Y from memory takes longer than computing the product.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ntfas_torch.linalg import is_readable

_BYTES_PER_THREAD = 3 * 2**20


def fits_cache(samples: Tensor) -> bool:
    """Whether Y (B, rows, T) is on a CPU whose cache holds more than one of its frames."""
    return is_readable(samples) and _frames_per_thread(samples) > 1


def in_cache(
    work: Callable[..., tuple[Tensor, ...]], samples: Tensor, *others: Tensor
) -> tuple[Tensor, ...]:
    """`work(samples, *others)`, which fetches Y once however often `work` reads it.

    The first axis of all arguments and results is the frame's, and `work` keeps frames apart.
    """
    if samples.nbytes <= _BYTES_PER_THREAD or not fits_cache(samples):
        return work(samples, *others)
    size = _frames_per_thread(samples) * torch.get_num_threads()
    if len(samples) <= size:
        return work(samples, *others)
    parts = []
    for piece, *rest in zip(*(values.split(size) for values in (samples, *others)), strict=True):
        # A sum reads memory in order, and so fills the cache much faster than BLAS does.
        piece.detach().sum()
        parts.append(work(piece, *rest))
    return tuple(torch.cat(column) for column in zip(*parts, strict=True))


def _frames_per_thread(samples: Tensor) -> int:
    return math.ceil(_BYTES_PER_THREAD / (samples.shape[1:].numel() * samples.element_size()))
