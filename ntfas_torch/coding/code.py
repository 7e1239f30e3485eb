"""The base class of channel codes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.autocast import without_autocast
from ntfas_torch.checks import whole_number
from ntfas_torch.errors import InputError


class Decoded(NamedTuple):
    """A decoder's result for W words."""

    bits: Tensor  # (W, k), its best guess even where a word failed
    passed: Tensor  # (W,), whether the word's parity checks or CRC hold
    llr: Tensor | None = None  # (W, n), of the coded bits after decoding, if it gives them


class Code:
    """A binary block code with words of k = `information_bits` and n = `length` coded bits.

    A subclass defines `encode` and `decode`. If the option `code` names it, its constructor may
    take any of three arguments. `length` is the number of bits that one user sends in a frame,
    `rate` is the option `code_rate`, and `information_bits` is their product, rounded down. The
    code may choose shorter words, and a frame then holds as many words as fit.

    Example:
        >>> class Repetition(Code):
        ...     def __init__(self):
        ...         super().__init__(information_bits=1, length=3)
        ...     def encode(self, bits):
        ...         return bits.repeat(1, 3)
        ...     def decode(self, llr):
        ...         return llr.sum(1, keepdim=True) > 0, (llr > 0).all(1) | (llr < 0).all(1)
    """

    def __init__(self, information_bits: int, length: int) -> None:
        self.information_bits = whole_number("information_bits", information_bits, least=0)
        self.length = whole_number("length", length, least=0)
        if not 1 <= self.information_bits <= self.length:
            raise InputError(
                f"A word of {length} bits cannot carry {information_bits} information bits."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.information_bits}, {self.length})"

    def encode(self, bits: Tensor) -> Tensor:
        """Encode information bits (W, k) into W code words (W, n). All values are 0 or 1."""
        raise NotImplementedError

    def decode(self, llr: Tensor) -> Decoded | tuple[Tensor, ...]:
        """Decode W words from their log-likelihood ratios log P(1)/P(0) (W, n).

        Return the information bits (W, k), and whether each word passed its checks (W,). You may
        add the ratios of the coded bits after decoding (W, n), which `TurboReceiver` then uses. No
        word's result may depend on the other words.
        """
        raise NotImplementedError


@without_autocast()
def checked_encode(code: Code, bits: Tensor) -> Tensor:
    """`code.encode` for bits (..., k), with a check of what a user's own code returns."""
    flat = bits.reshape(-1, code.information_bits)
    words = code.encode(flat.clone()) if len(flat) else flat.new_empty(0, code.length)
    words = _checked(code, "encode", "words", words, (len(flat), code.length))
    return words.to(bits).reshape(*bits.shape[:-1], code.length)


@without_autocast()
def checked_decode(code: Code, llr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The bits (..., k), flags (...) and ratios (..., n) that `code.decode` gives for (..., n)."""
    flat = llr.detach().reshape(-1, code.length).nan_to_num(0.0)
    count, size = len(flat), code.information_bits
    result = code.decode(flat.clone()) if count else (flat[:, :size], flat[:, 0])
    if not isinstance(result, tuple) or len(result) not in (2, 3):
        raise InputError(
            f"{type(code).__name__}.decode must return the bits, and whether each word passed its "
            "checks."
        )
    bits, passed, soft = Decoded(*result)
    bits = _checked(code, "decode", "bits", bits, (count, size)).to(llr.device, torch.int64)
    passed = _checked(code, "decode", "flags", passed, (count,)).to(llr.device, torch.bool)
    soft = flat if soft is None else _checked(code, "decode", "ratios", soft, flat.shape).to(llr)
    passed = passed & (flat != 0).any(-1)  # otherwise zero input would pass as the all-zero word
    words = llr.shape[:-1]
    return bits.reshape(*words, size), passed.reshape(words), soft.reshape(llr.shape)


def _checked(code: Code, method: str, name: str, values: object, shape: tuple[int, ...]) -> Tensor:
    if getattr(values, "shape", None) != shape:
        found = tuple(values.shape) if hasattr(values, "shape") else type(values).__name__
        raise InputError(
            f"{type(code).__name__}.{method} must return {name} of shape {tuple(shape)}, and gave "
            f"{found}."
        )
    return torch.as_tensor(values)
