"""Scoring an estimate against the truth, frame by frame."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ntfas_torch.autocast import without_autocast
from ntfas_torch.coding.link import CodedLink
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import energy
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.frames import Frames, Truth
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.solvers.turbo.soft_bits import demap


class WordErrors(NamedTuple):
    """The errors that remain in F frames after the channel decoder."""

    words: Tensor  # (F, K, words), true where a word is wrong
    bits: Tensor  # (F, K, B), true where an information bit is wrong


@dataclass(frozen=True)
class Score:
    """Errors of F frames. A failed frame counts as an all-zero estimate.

    Attributes:
        nmse: (F,), |cascade error|² / |cascade|². The estimate is not rescaled to match the truth.
        bit_errors: (F,), the wrong bits among the data. The reference symbols do not count.
        symbol_errors: (F,), the wrong symbols among the data.
        bits: the number of data bits in one frame.
        symbols: the number of data symbols in one frame.
        words: with a channel code, the errors after decoding.
    """

    nmse: Tensor
    bit_errors: Tensor
    symbol_errors: Tensor
    bits: int
    symbols: int
    words: WordErrors | None = None

    @property
    def nmse_db(self) -> float:
        """The mean over the frames, in dB."""
        return float(10 * self.nmse.detach().double().mean().log10())

    @property
    def ber(self) -> float:
        """The bit error rate, before any channel decoder."""
        return float(self.bit_errors.double().mean() / self.bits)

    @property
    def ser(self) -> float:
        """The symbol error rate."""
        return float(self.symbol_errors.double().mean() / self.symbols)

    @property
    def bler(self) -> float | None:
        """The block error rate: the share of wrong code words, if the frames are coded."""
        return None if self.words is None else float(self.words.words.double().mean())

    @property
    def coded_ber(self) -> float | None:
        """The bit error rate after the channel decoder, if the frames are coded."""
        return None if self.words is None else float(self.words.bits.double().mean())

    def __repr__(self) -> str:
        figures = f"nmse_db={self.nmse_db:.2f}, ber={self.ber:.3g}, ser={self.ser:.3g}"
        if self.words is not None:
            figures += f", bler={self.bler:.3g}, coded_ber={self.coded_ber:.3g}"
        return f"Score(frames={self.nmse.numel()}, {figures})"


@without_autocast()
def score(estimate: Estimate, truth: Truth) -> Score:
    """Compare an estimate with the frames that `simulate` gave.

    The result has the normalised mean squared error of the cascade as `nmse_db`, and the bit and
    symbol error rates as `ber` and `ser`. For coded frames it also has the block error rate `bler`
    and `coded_ber`. `nmse`, `bit_errors` and `symbol_errors` hold the values of each frame.
    """
    for name in ("symbols", "cascade"):
        ours, theirs = (tuple(getattr(each, name).shape) for each in (estimate, truth))
        if ours != theirs and (1, *ours) != theirs:
            raise InputError(
                f"The estimate has {name} of shape {ours}, and the frames {theirs}. Score an "
                "estimate against the frames that it was made from."
            )
    words = None
    if truth.coding is not None and isinstance(truth, Frames):
        bits, _ = decode_words(
            estimate, truth.received, truth.coding, truth.constellation, truth.references
        )
        words = count_word_errors(bits, truth)
    symbols = truth.labels[0, :, truth.references :].numel()
    return Score(
        nmse(estimate.cascade, truth.cascade),
        *count_errors(estimate.symbols, truth),
        bits=symbols * truth.constellation.bits_per_symbol,
        symbols=symbols,
        words=words,
    )


def nmse(estimate: Tensor, truth: Tensor) -> Tensor:
    """|estimate - truth|² / |truth|² (...) of matrices (..., rows, columns)."""
    return energy(estimate - truth) / energy(truth)


def count_errors(symbols: Tensor, truth: Truth) -> tuple[Tensor, Tensor]:
    """The bit errors (F,) and symbol errors (F,) of nearest-point decisions on X (F, K, T)."""
    bits, symbols = count_user_errors(symbols, truth)
    return bits.sum(-1), symbols.sum(-1)


def count_user_errors(symbols: Tensor, truth: Truth) -> tuple[Tensor, Tensor]:
    """The bit errors (F, K) and symbol errors (F, K) of each user, without the reference."""
    constellation = truth.constellation
    flipped = (constellation.decide(symbols.detach()) ^ truth.labels)[..., truth.references :]
    ones = torch.as_tensor(constellation.bit_table.sum(1), device=flipped.device)
    return ones.take(flipped).sum(-1), flipped.count_nonzero(-1)


def decode_words(
    estimate: Any,
    received: Tensor,
    coding: CodedLink,
    constellation: Constellation,
    references: int,
) -> tuple[Tensor, Tensor | None]:
    """The information bits (F, K, B) of any receiver, and which words passed their checks.

    A receiver that decodes gives its own bits. For any other, the decoder is run on the receiver's
    likelihood ratios, or on ratios that `demap` computes from its symbols.
    """
    bits, llr = (getattr(estimate, name, None) for name in ("bits", "llr"))
    if bits is not None and bits.shape[-1] == coding.information_bits:
        return bits, getattr(estimate, "decoded", None)
    if llr is None or llr.shape[-1] != constellation.bits_per_symbol:
        symbols = estimate.symbols.detach()
        llr = demap(received, symbols.reshape(-1, *symbols.shape[-2:]), constellation)
    return coding.decode(llr.detach()[..., references:, :])


def count_word_errors(bits: Tensor, truth: Truth) -> WordErrors:
    assert truth.coding is not None
    assert truth.bits is not None
    wrong = bits != truth.bits
    return WordErrors(wrong.unflatten(-1, (truth.coding.words, -1)).any(-1), wrong)
