"""What both methods do to S candidate links for each of B frames: form Heq, and rate it."""

import torch
from torch import Tensor

from ntfas_torch.linalg import identity_like, real_diagonal


def select_ports(h: Tensor, ports: Tensor) -> Tensor:
    """H[ports] (B, S, M, Nr), from H (B, N, Nr) and S choices of ports (B or 1, S, M)."""
    rows = ports + h.shape[1] * torch.arange(len(h), device=h.device)[:, None, None]
    return h.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)


def equivalent_channel(selected: Tensor, g: Tensor, phases: Tensor) -> Tensor:
    """Heq (B, S, M, K), from H[ports] (B, S, M, Nr), G (B, Nr, K) and phases (B, S, Nr)."""
    turned = selected * phases.unsqueeze(-2)
    return (turned.flatten(1, 2) @ g).unflatten(1, turned.shape[1:3])


def log_det(equivalent: Tensor) -> Tensor:
    """log2 det(I + E E^H) of E (..., M, K), as doubles (...).

    In single precision, the rounding of E E^H would pass for extra streams at high SNR.
    """
    wide = equivalent.to(torch.complex128)
    if wide.shape[-2] > wide.shape[-1]:
        wide = wide.mT
    gram = wide @ wide.mH
    factor, info = torch.linalg.cholesky_ex(gram + identity_like(gram))
    return torch.where(info == 0, 2 * real_diagonal(factor).log2().sum(-1), torch.nan)
