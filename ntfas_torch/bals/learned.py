"""The trainable parameters. They start at classical BALS, and each is bounded to a safe range."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError

PARTS = ("relaxation", "momentum", "ridge", "start", "temperature")

_LIMITS = {
    # Over-relaxed least squares converges for weights in (-1, 1), and so does momentum.
    "channel_relaxation": 0.99,
    "symbol_relaxation": 0.99,
    "round_relaxation": 0.99,
    "momentum": 0.99,
    # In units of the noise variance, for which 1 is the Bayesian ridge.
    "channel_ridge": 16.0,
    "symbol_ridge": 16.0,
    # Logarithms of factors.
    "start_ridge": 4.0,
    "temperature": 2.0,
    # An offset to symbols of unit power.
    "start_symbols": 4.0,
}
_NON_NEGATIVE = ("channel_ridge", "symbol_ridge")


def learned_parts(learnable: Any) -> tuple[str, ...]:
    """The parts that `learnable` names: True for all, False for none, or a list of `PARTS`."""
    if learnable in (True, False):
        return PARTS if learnable else ()
    names = [learnable] if isinstance(learnable, str) else learnable
    if not isinstance(names, Iterable):
        raise InputError(f"learnable must be true, false or a list of parts, not {learnable!r}.")
    chosen = {one_of("learnable part", name, PARTS) for name in names}
    return tuple(part for part in PARTS if part in chosen)


class Learned(nn.Module):
    """Named real parameters. Each value is limit * tanh(raw), so raw = 0 is classical BALS.

    Args:
        shapes: by part, the shape of each of its values.
        parts: the parts to learn. The others have no parameter.
    """

    def __init__(
        self, shapes: Mapping[str, Mapping[str, tuple[int, ...]]], parts: Iterable[str]
    ) -> None:
        super().__init__()
        for part in parts:
            for name, shape in shapes.get(part, {}).items():
                self.register_parameter(name, nn.Parameter(torch.zeros(shape)))

    def forward(self, like: Tensor | None = None) -> dict[str, Tensor]:
        """The values in use, in the precision and on the device of `like`."""
        values = {}
        for name, parameter in self.named_parameters():
            raw = parameter if like is None else parameter.to(like.device, like.dtype.to_real())
            if name in _NON_NEGATIVE:
                raw = torch.where(raw < 0, -raw, raw)  # abs has no gradient at the initial value, 0
            values[name] = _LIMITS[name] * raw.tanh()
        return values


def extrapolate(new: Tensor, old: Tensor, weights: Tensor | None, index: int) -> Tensor:
    """new + weights[index] (new - old), or `new` where the weights are not learned."""
    return new if weights is None else new + weights[index] * (new - old)
