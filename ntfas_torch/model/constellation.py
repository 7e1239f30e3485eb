"""Gray-labelled constellations of unit mean energy."""

import math
import re
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import one_of
from ntfas_torch.constants import constant
from ntfas_torch.errors import InputError

NAMES = ("bpsk", "qpsk", "8psk", "16psk", "16qam", "64qam")
MOST_POINTS = 1024
_ALL_NAMES = (
    "bpsk",
    "qpsk",
    *(f"{2**bits}psk" for bits in range(3, MOST_POINTS.bit_length())),
    *(f"{2**bits}qam" for bits in range(2, MOST_POINTS.bit_length(), 2)),
)


class Constellation:
    """The points of a modulation, in the order of their labels. A label is a symbol's bits.

    In phase-shift keying (PSK), point q of Q is exp(2 pi j q / Q), with the Gray label q xor (q >>
    1). In quadrature amplitude modulation (QAM), the first half of the bits Gray-codes the real
    part, from its most negative level, and the second half the imaginary part. Bits are listed most
    significant first.

    Args:
        modulation: the name of a PSK or a square QAM, such as "32psk" or "16-QAM", or 2^b points
            of unit mean energy.

    Attributes:
        points: (Q,) complex NumPy array; `points[label]` is the symbol.
        name: the name in lower case, or "custom".
    """

    name: str
    points: np.ndarray

    def __init__(self, modulation: Any) -> None:
        if isinstance(modulation, Constellation):
            self.name, self.points = modulation.name, modulation.points
        elif isinstance(modulation, str):
            self.name = _canonical_name(modulation)
            self.points = _named_points(self.name)
        else:
            self.name, self.points = "custom", _own_points(modulation)

    @property
    def bits_per_symbol(self) -> int:
        """b, for a constellation of Q = 2^b points."""
        return len(self.points).bit_length() - 1

    @cached_property
    def bit_table(self) -> np.ndarray:
        """(Q, b): the bits of each label."""
        shifts = np.arange(self.bits_per_symbol, dtype=np.int64)[::-1]
        return (np.arange(len(self.points), dtype=np.int64)[:, None] >> shifts) & 1

    @cached_property
    def reference_labels(self) -> np.ndarray:
        """The labels of the strongest points. A weak reference symbol would amplify the noise."""
        power = np.abs(self.points) ** 2
        return np.flatnonzero(power > power.max() * (1 - 1e-3))

    @cached_property
    def rotated_labels(self) -> np.ndarray:
        """(S, Q): the label of `points[q] * exp(2 pi j s / S)`.

        S is the number of rotations that leave the constellation unchanged.
        """
        size = len(self.points)
        ring = np.count_nonzero(np.abs(self.points) > 1e-9)
        for order in (order for order in range(size, 1, -1) if ring % order == 0):
            rotated = self.points * np.exp(2j * np.pi / order)
            distance = np.abs(rotated[:, None] - self.points)
            if distance.min(1).max() < 1e-3:  # allows for points typed with four decimals
                rotations = [np.arange(size, dtype=np.int64)]
                while len(rotations) < order:
                    rotations.append(distance.argmin(1)[rotations[-1]])
                return np.stack(rotations)
        return np.arange(size, dtype=np.int64)[None]

    def modulate(self, labels: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """The symbols (...) of labels (...)."""
        return torch.as_tensor(self.points, dtype=dtype, device=labels.device).take(labels)

    def decide(self, symbols: Tensor) -> Tensor:
        """The labels (...) of the points nearest to symbols (...)."""
        if self.name.endswith("psk"):
            size = len(self.points)
            # atan2 is only vectorised on contiguous input.
            angle = torch.atan2(symbols.imag.contiguous(), symbols.real.contiguous())
            return _gray((angle * (size / (2 * math.pi))).round().long() & (size - 1))
        return self.closeness(symbols.reshape(1, -1)).argmax(-2).reshape(symbols.shape)

    def bits(self, labels: Tensor) -> Tensor:
        """The bits (..., b) of labels (...)."""
        return torch.as_tensor(self.bit_table, device=labels.device)[labels]

    def closeness(self, symbols: Tensor, scale: Tensor | float = 1.0) -> Tensor:
        """The log-likelihood of each point up to a constant, if `scale` is 1 / noise variance.

        It is scale (|z|² - |z - point|²) as (..., Q, T), for symbols z (..., T) and scale (..., 1).
        """
        real, imag = torch.view_as_real(symbols.resolve_conj()).unbind(-1)
        parts = torch.stack([real, imag, torch.ones_like(real)], -2)
        parts = parts * (scale.unsqueeze(-1) if isinstance(scale, Tensor) else scale)
        return constant(_closeness_terms, parts, self) @ parts


def stored_modulation(constellation: Constellation) -> str | Tensor:
    """The name, or else the points, in a form that a checkpoint can hold."""
    is_custom = constellation.name == "custom"
    return torch.tensor(constellation.points) if is_custom else constellation.name


def _closeness_terms(constellation: Constellation, like: Tensor) -> Tensor:
    points = constellation.points
    terms = np.stack([2 * points.real, 2 * points.imag, -(abs(points) ** 2)], 1)
    return torch.as_tensor(terms, dtype=like.dtype, device=like.device)


def _gray(index: Any) -> Any:
    return index ^ (index >> 1)


def _canonical_name(text: str) -> str:
    name = re.sub(r"[\s_\-–]", "", text.lower())
    name = re.sub(r"^(psk|qam)(\d+)$", r"\2\1", name)
    name = {"2psk": "bpsk", "4psk": "qpsk"}.get(name, name)
    return name if name in _ALL_NAMES else one_of("modulation", text, _ALL_NAMES)


def _named_points(name: str) -> np.ndarray:
    size = {"bpsk": 2, "qpsk": 4}.get(name) or int(name[:-3])
    if name.endswith("psk"):
        index = np.arange(size)
        return np.exp(2j * np.pi * index / size)[np.argsort(_gray(index))]
    index = np.arange(math.isqrt(size))
    levels = (2 * index - index[-1])[np.argsort(_gray(index))]
    points = (levels[:, None] + 1j * levels).ravel()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


def _own_points(values: Any) -> np.ndarray:
    try:
        listed = values.tolist() if isinstance(values, Tensor) else values
        points = np.array(listed, dtype=np.complex128).squeeze()
    except (TypeError, ValueError):
        points = np.empty(0, np.complex128)
    size = points.size
    if points.ndim != 1 or not 2 <= size <= MOST_POINTS or size & (size - 1):
        raise InputError(
            f"modulation must be a name such as {', '.join(NAMES)}, or a list of 2, 4, 8, ... "
            f"{MOST_POINTS} complex points in label order."
        )
    if not np.isfinite(points).all() or len(np.unique(points)) < size:
        raise InputError("The points of modulation must be finite and all different.")
    power = np.mean(np.abs(points) ** 2)
    if abs(power - 1) > 0.01:
        raise InputError(
            f"The points of modulation have mean energy {power:.4g}, and must have 1. Divide "
            f"them, and the reference symbols with them, by {np.sqrt(power):.6g}."
        )
    return points
