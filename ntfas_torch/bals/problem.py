"""What a solver is given, what stage 1 finds, and what a solver returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.reference import reference_gain


class Batch(NamedTuple):
    """B frames, all finite and of moderate scale."""

    samples: Tensor  # Y (B, I*P*M, T)
    energy: Tensor  # |Y|² (B,)
    reference: Tensor  # (B, K, R)
    start: Tensor | None = None  # the user's own first X (B, K, T)
    scale: Tensor | None = None  # (B,), by which the user's Y was divided, if it was


class Factors(NamedTuple):
    """Stage 1's result. Each user's row of X and channel share an unknown complex factor."""

    channel: Tensor  # Phi (B, K, N, P)
    symbols: Tensor  # X (B, K, T)
    noise_variance: Tensor
    iterations: Tensor
    converged: Tensor

    @property
    def Phi(self) -> Tensor:
        """`channel` in the paper's order, (B, P, N, K)."""
        return self.channel.transpose(1, 3)

    def scaled(self, gain: Tensor) -> "Factors":
        """These factors with each user's `gain` (B, K, 1) moved from X to Phi."""
        return self._replace(
            channel=self.channel * gain.unsqueeze(-1), symbols=self.symbols * gain.reciprocal()
        )

    def scaled_to(self, reference: Tensor) -> "Factors":
        """These factors scaled so that X begins with the `reference` symbols (B, K, R)."""
        return self.scaled(reference_gain(self.symbols, reference))


class Solution(NamedTuple):
    """A receiver's result for a `Batch`, before H is normalised. It has `Estimate`'s fields."""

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
    expected_nmse: Tensor | None = None


def noise_variance(residual: Tensor, batch: Batch, unknowns: int) -> Tensor:
    """The residual's energy per degree of freedom (B,), and at least its rounding error."""
    floor = torch.finfo(residual.dtype).eps * batch.energy
    return residual.maximum(floor) / max(batch.samples.shape[1:].numel() - unknowns, 1)
