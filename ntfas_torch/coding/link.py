"""How a code's words fill a frame: padding, the interleaver, the scrambler and the bit order."""

import inspect
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import one_of
from ntfas_torch.coding.code import Code, checked_decode, checked_encode
from ntfas_torch.coding.ldpc import fitted_ldpc
from ntfas_torch.errors import InputError, OptionError

_MULTIPLIER, _MODULUS = 48271, 2**31 - 1
_CERTAIN = 40.0
"""The likelihood ratio of a bit that is known."""


class CodedLink:
    """The words of K users in frames of S = T - R data symbols, each of b bits.

    A user's words, followed by zeros, make the L = S b bits c. With x[i] = 48271^(i+1) mod
    (2^31 - 1), user k sends c[order[j]] xor (x[(k+1) L + j] >= 2^30) as bit j, where `order` sorts
    x[:L]. Each b bits make a label, most significant first.

    Attributes:
        code: the `Code`.
        words: W, of each user in a frame.
        information_bits: B = W k, of each user in a frame.
    """

    def __init__(self, code: Code, users: int, data_symbols: int, bits_per_symbol: int) -> None:
        if not isinstance(code, Code) or not hasattr(code, "length"):
            raise OptionError(
                "A code must be a subclass of ntfas_torch.Code that calls super().__init__("
                f"information_bits, length), which {type(code).__name__} is not."
            )
        self.code, self.users = code, users
        self.data_symbols, self.bits_per_symbol = data_symbols, bits_per_symbol
        room = data_symbols * bits_per_symbol
        self.words = room // code.length
        if self.words == 0:
            raise InputError(f"A word of {code.length} bits does not fit in a frame of {room}.")
        self.information_bits = self.words * code.information_bits
        numbers = _lehmer_sequence((users + 1) * room).reshape(users + 1, room)
        self._order = numbers[0].argsort()
        self._place = self._order.argsort()
        self._flips = numbers[1:] >= 2**30

    def __repr__(self) -> str:
        return f"CodedLink({self.words} x {self.code!r} for each of {self.users} users)"

    def encode(self, bits: Any) -> Tensor:
        """The labels (..., K, S) of the data symbols, for information bits (..., K, B)."""
        bits = bits if isinstance(bits, Tensor) else torch.from_numpy(np.array(bits, np.float64))
        if bits.shape[-2:] != (self.users, self.information_bits):
            raise InputError(
                f"bits has shape {tuple(bits.shape)}, but this code and frame carry (..., K, B) = "
                f"(..., {self.users}, {self.information_bits})."
            )
        if bits.dtype != torch.bool and ((bits != 0) & (bits != 1)).any():
            raise InputError("bits must hold only 0 and 1.")
        words = checked_encode(self.code, bits.long().unflatten(-1, (self.words, -1)))
        sent = self._spread(words, 0) ^ torch.as_tensor(self._flips, device=bits.device)
        shifts = torch.arange(self.bits_per_symbol - 1, -1, -1, device=bits.device)
        return (sent.unflatten(-1, (self.data_symbols, -1)) << shifts).sum(-1)

    def decode(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """Bits (..., K, B), and which words passed (..., K, W), from ratios (..., K, S, b)."""
        expected = (self.users, self.data_symbols, self.bits_per_symbol)
        if llr.shape[-3:] != expected:
            raise InputError(
                f"llr has shape {tuple(llr.shape)}, but must be (..., K, T - R, bits) = (..., "
                f"{', '.join(map(str, expected))}). Leave out the reference's columns."
            )
        bits, passed, _ = checked_decode(self.code, self.to_words(llr))
        return bits.flatten(-2), passed

    def word_errors(self, bits: Tensor, true_bits: Tensor) -> Tensor:
        """How many words (...) of each frame hold a wrong bit, for bits (..., K, B)."""
        return (bits != true_bits).unflatten(-1, (self.words, -1)).any(-1).sum((-2, -1))

    def workspace(self) -> int:
        """The complex entries that decoding a frame takes at its peak.

        A coded bit has up to 7 messages, of which three real copies exist at once.
        """
        return 16 * self.users * self.data_symbols * self.bits_per_symbol

    def to_words(self, llr: Tensor, users: Any = slice(None)) -> Tensor:
        """Likelihood ratios (..., K, S, b) as sent, in the order of the words (..., K, W, n).

        With `users` (U,), the axis of K holds those users instead.
        """
        places = self._place[: self.words * self.code.length]
        plain = llr.flatten(-2) * self._signs(llr, users)
        return _take(plain, places).unflatten(-1, (self.words, -1))

    def from_words(self, llr: Tensor, users: Any = slice(None)) -> Tensor:
        """The inverse of `to_words`."""
        sent = self._spread(llr, -_CERTAIN) * self._signs(llr, users)
        return sent.unflatten(-1, (self.data_symbols, -1))

    def _spread(self, words: Tensor, padding: float) -> Tensor:
        spare = len(self._order) - self.words * self.code.length
        padded = torch.nn.functional.pad(words.flatten(-2), (0, spare), value=padding)
        return _take(padded, self._order)

    def _signs(self, like: Tensor, users: Any) -> Tensor:
        return 1 - 2 * torch.as_tensor(self._flips, device=like.device)[users].to(like)


def fit_link(
    code: Any, rate: Any, users: int, data_symbols: int, bits_per_symbol: int
) -> CodedLink:
    """The link for `code`: "ldpc", a `Code`, or a class or function that builds a `Code`."""
    if isinstance(code, str):
        one_of("code", code, ["ldpc"])
        code = fitted_ldpc
    if callable(code) and not isinstance(code, Code):
        code = _called(code, offered_sizes(data_symbols * bits_per_symbol, rate))
    return CodedLink(code, users, data_symbols, bits_per_symbol)


def offered_sizes(length: int, rate: Any) -> dict[str, Any]:
    """The arguments that a code may take, where a user sends `length` bits in a frame."""
    exact = exact_rate(rate)
    return {"length": length, "rate": exact, "information_bits": math.floor(length * exact)}


def exact_rate(rate: Any) -> Fraction:
    """0.5 or "1/2" as a fraction. The float nearest to 1/3 counts as 1/3."""
    try:
        exact = Fraction(str(rate).replace(" ", "")).limit_denominator(10**6)
    except (ValueError, ZeroDivisionError):
        exact = Fraction(0)
    if not 0 < exact <= 1:
        raise OptionError(f"code_rate must be above 0 and at most 1, as 0.5 or 1/2, not {rate!r}.")
    return exact


def _called(builder: Callable[..., Code], offered: dict[str, Any]) -> Code:
    named = inspect.signature(builder).parameters
    return builder(**{name: value for name, value in offered.items() if name in named})


def _lehmer_sequence(count: int) -> np.ndarray:
    """The first powers of the multiplier. They are all different, and exact in any language."""
    numbers = np.array([_MULTIPLIER], np.int64)
    while len(numbers) < count:
        numbers = np.append(numbers, numbers[: count - len(numbers)] * numbers[-1] % _MODULUS)
    return numbers


def _take(values: Tensor, index: np.ndarray) -> Tensor:
    places = torch.as_tensor(index, device=values.device)
    return values.gather(-1, places.expand(*values.shape[:-1], -1))
