"""Frames as a loss sees them, whether they were drawn or recorded."""

from typing import NamedTuple

from torch import Tensor


class Examples(NamedTuple):
    """F frames, and as much of their truth as is known."""

    received: Tensor  # (F, I, P, M, T)
    reference: Tensor  # (F, K, R)
    cascade: Tensor | None = None  # (F, K*N, Nr)
    symbols: Tensor | None = None  # (F, K, T)
    direct: Tensor | None = None  # (F, N, K)
