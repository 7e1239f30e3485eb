"""The values that a RIS element can take: any phase, 2^b evenly spaced ones, or given states."""

import math
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.checks import whole_number
from ntfas_torch.errors import OptionError
from ntfas_torch.linalg import phasor, squared_magnitude, unit_phase
from ntfas_torch.model.ris_states import checked_states

MOST_PHASE_BITS = 16
LARGEST_MODULUS = 1.125
"""A passive element reflects at most 1. This allows 1 dB more, for the error of a measurement."""

Levels = int | Tensor | None
"""A number of evenly spaced phases, the coefficients (S,) of the states, or None for any phase."""


def allowed_values(phase_bits: int | None, ris_states: Any, device: torch.device) -> Levels:
    """What the two options allow, of which at most one may be given."""
    if ris_states is None:
        return phase_levels(phase_bits)
    if phase_bits is not None:
        raise OptionError(
            "phase_bits and ris_states both say what an element can take. Leave out phase_bits."
        )
    return torch.tensor(checked_states(ris_states), device=device)


def phase_levels(phase_bits: int | None) -> int | None:
    """The number of allowed phases, or None if all are."""
    if phase_bits is None:
        return None
    return 2 ** whole_number("phase_bits", phase_bits, most=MOST_PHASE_BITS)


def nearest_phase(values: Tensor, levels: Levels, curvature: Tensor | None = None) -> Tensor:
    """The allowed theta that maximises 2 Re(conj(theta) value) + curvature |theta|².

    If all allowed values have the same modulus, that is the one nearest in angle.
    """
    if levels is None:
        return unit_phase(values)
    if isinstance(levels, Tensor):
        states = levels.to(values.dtype)
        gains = torch.view_as_real(values.resolve_conj()) @ torch.view_as_real(2 * states).T
        if curvature is not None:
            gains = gains + curvature.unsqueeze(-1) * squared_magnitude(states)
        return states[gains.max(-1).indices]
    step = 2 * math.pi / levels
    return phasor((values.angle() / step).round() * step)


def uniform_phase(shares: Tensor, levels: Levels) -> Tensor:
    """Uniformly drawn coefficients, from real numbers that are uniform in [0, 1)."""
    if isinstance(levels, Tensor):
        return levels.to(shares.dtype.to_complex())[(shares * len(levels)).long()]
    return phasor(2 * math.pi * (shares if levels is None else (shares * levels).floor() / levels))


def anchored(values: Tensor, levels: int | None) -> Tensor:
    """`nearest_phase` of values (..., Nr), rotated so that the first is 1."""
    directions = unit_phase(values)
    rotated = directions * directions[..., :1].conj()
    return rotated if levels is None else nearest_phase(rotated, levels)
