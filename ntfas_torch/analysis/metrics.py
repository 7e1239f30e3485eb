"""Scoring an estimate against the truth, frame by frame."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ntfas_torch.linalg import energy
from ntfas_torch.model.frames import Truth
from ntfas_torch.receivers.estimate import Estimate


@dataclass(frozen=True)
class Score:
    """Errors of F frames. A failed frame counts as an all-zero estimate.

    Attributes:
        nmse: (F,), |cascade error|² / |cascade|², with no alignment to the truth.
        bit_errors: (F,), outside the reference columns.
        symbol_errors: (F,), likewise.
        bits: the number sent in one frame.
        symbols: likewise.
    """

    nmse: Tensor
    bit_errors: Tensor
    symbol_errors: Tensor
    bits: int
    symbols: int

    @property
    def nmse_db(self) -> float:
        """The mean over the frames, in dB."""
        return float(10 * self.nmse.detach().double().mean().log10())

    @property
    def ber(self) -> float:
        return float(self.bit_errors.double().mean() / self.bits)

    @property
    def ser(self) -> float:
        return float(self.symbol_errors.double().mean() / self.symbols)

    def __repr__(self) -> str:
        figures = f"nmse_db={self.nmse_db:.2f}, ber={self.ber:.3g}, ser={self.ser:.3g}"
        return f"Score(frames={self.nmse.numel()}, {figures})"


def score(estimate: Estimate, truth: Truth) -> Score:
    """Compare an estimate with the frames that `simulate` gave."""
    symbols = truth.labels[0, :, truth.references :].numel()
    return Score(
        nmse(estimate.cascade, truth.cascade),
        *count_errors(estimate.symbols, truth),
        bits=symbols * truth.constellation.bits_per_symbol,
        symbols=symbols,
    )


def nmse(estimate: Tensor, truth: Tensor) -> Tensor:
    """|estimate - truth|² / |truth|² (...) of matrices (..., rows, columns)."""
    return energy(estimate - truth) / energy(truth)


def count_errors(symbols: Tensor, truth: Truth) -> tuple[Tensor, Tensor]:
    """The bit errors (F,) and symbol errors (F,) of nearest-point decisions on X (F, K, T)."""
    constellation = truth.constellation
    flipped = (constellation.decide(symbols.detach()) ^ truth.labels)[..., truth.references :]
    ones = torch.as_tensor(constellation.bit_table.sum(1), device=flipped.device)
    return ones.take(flipped).sum((-2, -1)), flipped.count_nonzero((-2, -1))
