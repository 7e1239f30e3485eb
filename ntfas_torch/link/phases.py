"""The values that a RIS element can take: any phase, or one of 2^b evenly spaced ones."""

import math

import torch
from torch import Tensor

from ntfas_torch.checks import whole_number
from ntfas_torch.linalg import unit_phase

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
    """The allowed coefficient nearest in angle to each value."""
    if levels is None:
        return unit_phase(values)
    step = 2 * math.pi / levels
    return phasor((values.angle() / step).round() * step)


def anchored(values: Tensor, levels: int | None) -> Tensor:
    """`nearest_phase` of values (..., Nr), turned so that the first is 1. No rate notices."""
    directions = unit_phase(values)
    turned = directions * directions[..., :1].conj()
    return turned if levels is None else nearest_phase(turned, levels)
