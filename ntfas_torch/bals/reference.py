"""Removing each user's unknown complex factor with the reference symbols."""

from torch import Tensor

from ntfas_torch.linalg import energy


def reference_gain(symbols: Tensor, reference: Tensor) -> Tensor:
    """The least-squares g (B, K, 1) in symbols[k, :R] = g[k] reference[k].

    For R = 1 it is the inverse of the paper's D_alpha. Divide X by it, and multiply the channel.
    """
    heard = symbols[..., : reference.shape[-1]]
    return (heard * reference.conj()).sum(-1, keepdim=True) / energy(reference, 1).unsqueeze(-1)
