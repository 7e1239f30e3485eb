"""The equivalent channel Heq and the rate of S candidate links for each of B frames."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import identity_like, real_diagonal

_SMALL_ENTRIES = 32
"""For larger matrices, `many_log_dets` leaves the work to LAPACK."""


class Paths(NamedTuple):
    """The channels of B frames in units of the noise, so that the rate is `log_det` of Heq."""

    h: Tensor  # (B, N, Nr), or (B, S, M, Nr) at S choices of ports
    g: Tensor  # (B, Nr, K)
    direct: Tensor | None  # (B, N, K), or (B, S, M, K) likewise

    def map(self, change: Callable[[Tensor], Tensor]) -> "Paths":
        direct = None if self.direct is None else change(self.direct)
        return Paths(change(self.h), change(self.g), direct)

    def split(self, frames: int) -> Iterator["Paths"]:
        """Chunks of so many frames. An empty batch is one chunk."""
        for start in range(0, max(len(self.h), 1), frames):
            yield self.map(lambda values: values[start : start + frames])  # noqa: B023

    def at(self, ports: Tensor) -> "Paths":
        """The paths to S choices of ports (B or 1, S, M)."""
        direct = None if self.direct is None else select_ports(self.direct, ports)
        return Paths(select_ports(self.h, ports), self.g, direct)

    def equivalent(self, phases: Tensor) -> Tensor:
        """Heq (B, S, M, K) at the chosen ports, for phases (B, S, Nr)."""
        reflected = equivalent_channel(self.h, self.g, phases)
        return reflected if self.direct is None else reflected + self.direct

    def every_port(self, phases: Tensor) -> Tensor:
        """(H diag(phases) G + D)^T, as (B, S, K, N). The longest axis is last, for speed."""
        rotated = phases.unsqueeze(-2) * self.g.mT.unsqueeze(1)
        reflected = (rotated.flatten(1, 2) @ self.h.mT).unflatten(1, rotated.shape[1:3])
        return reflected if self.direct is None else reflected + self.direct.mT.unsqueeze(1)


def select_ports(h: Tensor, ports: Tensor) -> Tensor:
    """H[ports] (B, S, M, Nr), from H (B, N, Nr) and S choices of ports (B or 1, S, M)."""
    rows = ports + h.shape[1] * torch.arange(len(h), device=h.device)[:, None, None]
    return h.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)


def equivalent_channel(selected: Tensor, g: Tensor, phases: Tensor) -> Tensor:
    """H[ports] diag(phases) G (B, S, M, K), from (B, S, M, Nr), (B, Nr, K) and (B, S, Nr)."""
    rotated = selected * phases.unsqueeze(-2)
    return (rotated.flatten(1, 2) @ g).unflatten(1, rotated.shape[1:3])


def log_det(equivalent: Tensor) -> Tensor:
    """log2 det(I + E E^H) of E (..., M, K), as doubles (...).

    In single precision, the rounding errors of E E^H would count as extra streams at high SNR.
    """
    wide = equivalent.to(torch.complex128)
    if wide.shape[-2] > wide.shape[-1]:
        wide = wide.mT
    gram = wide @ wide.mH
    factor, info = torch.linalg.cholesky_ex(gram + identity_like(gram))
    return torch.where(info == 0, 2 * real_diagonal(factor).log2().sum(-1), torch.nan)


def many_log_dets(equivalent: Tensor) -> Tensor:
    """`log_det` for thousands of small matrices, in half the time.

    The matrices lie along the last axis, so each step of Gaussian elimination is one vectorised
    operation for all of them. The determinant is the product of the pivots.
    """
    if equivalent.shape[-2] * equivalent.shape[-1] > _SMALL_ENTRIES:
        return log_det(equivalent)
    wide = equivalent if equivalent.shape[-2] <= equivalent.shape[-1] else equivalent.mT
    columns = wide.flatten(0, -3).permute(2, 1, 0)
    first, *others = columns.to(torch.complex128, memory_format=torch.contiguous_format, copy=True)
    gram = first.unsqueeze(1) * first.conj()  # E E^H, as (M, M, matrices)
    for column in others:
        gram.addcmul_(column.unsqueeze(1), column.conj())
    pivots = []
    while len(gram):
        pivots.append(1 + gram[0, 0].real)
        row = gram[:1, 1:] * pivots[-1].reciprocal()
        gram = torch.addcmul(gram[1:, 1:], gram[1:, :1], row, value=-1)
    return torch.stack(pivots).log2().sum(0).reshape(equivalent.shape[:-2])
