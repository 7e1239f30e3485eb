"""Beams: the plane waves across a rectangular surface, on a grid twice as fine as its DFT."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ntfas_torch.linalg import positive, squared_magnitude

OVERSAMPLING = 2


@dataclass(frozen=True)
class Beams:
    """Beam (u, v) of U x V has the entry exp(2 pi j (u y / U + v x / V)) in row y and column x.

    The elements are numbered row by row, and so are the beams.
    """

    rows: int
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        """(U, V). A single row or column has no direction along that axis."""
        return _fine(self.rows), _fine(self.columns)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def analyse(self, values: Tensor) -> Tensor:
        """The inner product (..., beams) of each beam with `values` (..., Nr)."""
        planes = values.unflatten(-1, (self.rows, self.columns))
        return torch.fft.fft2(planes, self.shape).flatten(-2)

    def combine(self, amplitudes: Tensor) -> Tensor:
        """The sum (..., Nr) of the beams with these `amplitudes` (..., beams)."""
        planes = torch.fft.ifft2(amplitudes.unflatten(-1, self.shape), norm="forward")
        return planes[..., : self.rows, : self.columns].flatten(-2)

    def shares(self, values: Tensor) -> Tensor:
        """Each beam's share (..., beams) of the power of `values` (..., Nr)."""
        powers = squared_magnitude(self.analyse(values))
        return powers / positive(powers.sum(-1, keepdim=True))

    def waves(self, frequencies: Tensor) -> Tensor:
        """Plane waves (..., Nr) of any spatial `frequencies` (..., 2), in cycles per element."""
        places = torch.cartesian_prod(torch.arange(self.rows), torch.arange(self.columns))
        return torch.exp(2j * math.pi * (frequencies @ places.mT.to(frequencies)))


def _fine(elements: int) -> int:
    return OVERSAMPLING * elements if elements > 1 else 1
