"""What a solver is given, and what it returns."""

from typing import NamedTuple

from torch import Tensor


class Batch(NamedTuple):
    """B frames, all finite and of moderate scale."""

    samples: Tensor  # Y (B, I*P*M, T)
    energy: Tensor  # |Y|² (B,)
    reference: Tensor  # (B, K, R)
    start: Tensor | None = None  # the user's own first X (B, K, T)


class Solution(NamedTuple):
    """A receiver's result for a `Batch`, in any gauge. The fields are those of `Estimate`."""

    symbols: Tensor
    ris_to_bs: Tensor
    user_to_ris: Tensor
    iterations: Tensor
    converged: Tensor
    noise_variance: Tensor
    llr: Tensor | None = None
    direct: Tensor | None = None
    cfo: Tensor | None = None
    bits: Tensor | None = None
    decoded: Tensor | None = None
