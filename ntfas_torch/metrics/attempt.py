"""What one method made of one batch of frames, together with the truth. Metrics measure this."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from ntfas_torch.linalg import khatri_rao
from ntfas_torch.metrics.scores import count_user_errors, count_word_errors, decode_words
from ntfas_torch.metrics.throughput import LinkTargets
from ntfas_torch.model.frames import Truth


class SymbolErrors(NamedTuple):
    """The numbers (F, K) of wrong bits and wrong symbols of each user, before any decoding."""

    bits: Tensor
    symbols: Tensor


class DecodingErrors(NamedTuple):
    """The numbers (F,) of errors after the channel decoder."""

    words: Tensor
    bits: Tensor
    undetected_words: Tensor | None  # wrong words that passed the receiver's own check


@dataclass(eq=False)
class Attempt:
    """One method's result on F frames at one SNR.

    Work that several metrics share is done once, when the first of them asks for it. A property is
    None where it does not apply, as the symbol errors of a bound do not.

    Attributes:
        outcome: what the method returned: an `Outcome`, of which each field may be None.
        truth: the frames that were sent.
        true_cascade: returns G^T ⋄ H, which all methods of a batch share.
        protocol: how the frames were sent, or None if the method looks at no frames.
        received: returns Y (F, I, P, M, T).
        rate: computes the spectral efficiency (F,), or is None if there is no link to rate.
        seconds: how long the method took for the whole batch.
        overhead: the channel uses that its frame takes, or 0 if it needs no frame.
        targets: the run's options for the outage and the net spectral efficiency.
    """

    outcome: Any
    truth: Truth
    true_cascade: Callable[[], Tensor]
    _: KW_ONLY
    snr_db: float | None = None
    protocol: Any = None
    received: Callable[[], Tensor] | None = None
    rate: Callable[[], Tensor] | None = None
    seconds: float | None = None
    overhead: float = 0
    targets: LinkTargets = field(default_factory=LinkTargets)

    @property
    def estimate(self) -> Any:
        """The receiver's whole `Estimate`, or None for a bound and for the random link."""
        return self.outcome.estimate

    @cached_property
    def cascade(self) -> Tensor | None:
        """The estimate of G^T ⋄ H (F, K*N, Nr)."""
        if self.outcome.channels is None:
            return None
        ris_to_bs, user_to_ris = self.outcome.channels
        return khatri_rao(user_to_ris.mT, ris_to_bs)

    @cached_property
    def spectral_efficiency(self) -> Tensor | None:
        """(F,), in bit/s/Hz."""
        return None if self.rate is None else self.rate()

    @cached_property
    def errors(self) -> SymbolErrors | None:
        truth, symbols = self.truth, self.outcome.symbols
        if symbols is None or truth.references == truth.symbols.shape[-1]:
            return None
        return SymbolErrors(*count_user_errors(symbols, truth))

    @cached_property
    def decoding_errors(self) -> DecodingErrors | None:
        truth, outcome = self.truth, self.outcome
        if truth.coding is None or outcome.symbols is None or self.received is None:
            return None
        bits, _ = decode_words(
            outcome, self.received(), truth.coding, truth.constellation, truth.references
        )
        wrong = count_word_errors(bits, truth)
        undetected = None if outcome.decoded is None else wrong.words & outcome.decoded
        return DecodingErrors(
            wrong.words.sum((1, 2)),
            wrong.bits.sum((1, 2)),
            None if undetected is None else undetected.sum((1, 2)),
        )

    @property
    def delivered_bits(self) -> Tensor | int:
        """The bits (F,) of the error-free words, or without a code of the error-free users."""
        truth, coding = self.truth, self.truth.coding
        _, users, length = truth.symbols.shape
        if coding is not None and self.decoding_errors is not None:
            correct_words = users * coding.words - self.decoding_errors.words
            return correct_words * (coding.information_bits // coding.words)
        if self.errors is None:
            return 0
        bits_per_user = (length - truth.references) * truth.constellation.bits_per_symbol
        return (self.errors.bits == 0).sum(-1) * bits_per_user
