"""Removing each user's unknown complex factor with the reference symbols."""

from torch import Tensor

from ntfas_torch.linalg import energy


def reference_gain(symbols: Tensor, reference: Tensor) -> Tensor:
    """The least-squares g (B, K, 1) in symbols[k, :R] = g[k] reference[k].

    For R = 1 it is the inverse of the paper's D_alpha. Divide X by it, and multiply the channel.
    """
    return reference_correlation(symbols, reference) / energy(reference, 1).unsqueeze(-1)


def reference_correlation(symbols: Tensor, reference: Tensor) -> Tensor:
    """The sum of symbols[k, t] conj(reference[k, t]) over the R reference symbols (B, K, 1)."""
    return (symbols[..., : reference.shape[-1]] * reference.conj_physical()).sum(-1, keepdim=True)
