"""The values that a RIS element can take: any phase, or one of 2^b evenly spaced ones."""

import math

import torch
from torch import Tensor

from ntfas_torch.checks import whole_number

MOST_PHASE_BITS = 16


def phase_levels(phase_bits: int | None) -> int | None:
    """The number of allowed phases, or None if all are."""
    if phase_bits is None:
        return None
    return 2 ** whole_number("phase_bits", phase_bits, most=MOST_PHASE_BITS)


def phasor(angles: Tensor) -> Tensor:
    """exp(j angles)."""
    return torch.complex(angles.cos(), angles.sin())


def nearest_phase(values: Tensor, levels: int | None) -> Tensor:
    """The allowed coefficient nearest in angle to each value, and 1 for a value of 0."""
    directions = torch.where(values == 0, 1, values)
    if levels is None:
        # Unlike `unit_phase`, this needs no floor: weak elements still get their own phase.
        return directions.sgn()
    step = 2 * math.pi / levels
    return phasor((directions.angle() / step).round() * step)


def anchored(values: Tensor, levels: int | None) -> Tensor:
    """`nearest_phase` of values (..., Nr), turned so that the first is 1. No rate notices."""
    return nearest_phase(values * nearest_phase(values[..., :1], None).conj(), levels)
