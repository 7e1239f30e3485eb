"""What the users send in place of random symbols: code words, given bits, or pilots."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.coding.link import CodedLink
from ntfas_torch.errors import InputError
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Truth, draw_labels
from ntfas_torch.model.system import System


@dataclass(frozen=True, eq=False)
class Payload:
    """The layout of X.

    Attributes:
        system: gives K, T and R.
        coding: makes the T - R data symbols from information bits.
        pilots: (K, R), in place of random reference symbols.
    """

    system: System
    coding: CodedLink | None = None
    pilots: np.ndarray | None = None

    def fill(self, truth: Truth, draws: Draws, bits: Any = None) -> Truth:
        """The same channels and noise with this X, from `bits` (F, K, B) or from random ones."""
        system, constellation = self.system, truth.constellation
        plain = self.coding is None and self.pilots is None and bits is None
        if plain and truth.coding is None and truth.references == system.references:
            return truth
        labels, width = draw_labels(draws, system, constellation), constellation.bits_per_symbol
        data = labels[..., system.references :]
        if bits is not None:
            count = self.coding.information_bits if self.coding else data.shape[-1] * width
            bits = _checked_bits(bits, (draws.count, system.users, count)).to(draws.device)
        if self.coding is not None:
            if bits is None:
                bits = draws.integers("bits", 2, system.users, self.coding.information_bits)
            data[:] = self.coding.encode(bits)
        elif bits is not None:
            weights = 2 ** torch.arange(width - 1, -1, -1, device=draws.device)
            data[:] = (bits.unflatten(-1, (-1, width)) * weights).sum(-1)
        symbols = constellation.modulate(labels, draws.dtype)
        if self.pilots is not None:
            symbols[..., : system.references] = torch.as_tensor(self.pilots).to(symbols)
        changes = {"references": system.references, "bits": bits, "coding": self.coding}
        noise = truth.noise
        if noise.shape[1:] != (system.rows, system.symbols):  # a frame of another length
            noise = draws.normal("noise", system.rows, system.symbols)
        return replace(truth, symbols=symbols, labels=labels, noise=noise, **changes)


def _checked_bits(bits: Any, shape: tuple[int, int, int]) -> Tensor:
    given = bits if isinstance(bits, Tensor) else torch.from_numpy(np.array(bits, float))
    if given.shape not in (shape, shape[1:]):
        raise InputError(
            f"bits has shape {tuple(given.shape)}, but the frames carry (frames, K, B) = {shape}. "
            "Give that many, or one (K, B) for all frames."
        )
    if ((given != 0) & (given != 1)).any():
        raise InputError("bits must hold only 0 and 1.")
    return given.long().expand(shape)
