"""The values that a RIS element can take: any phase, 2^b evenly spaced ones, or given states."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ntfas_torch.checks import whole_number
from ntfas_torch.errors import OptionError
from ntfas_torch.linalg import as_complex, squared_magnitude, unit_phase

MOST_PHASE_BITS = 16
LARGEST_MODULUS = 1.125
"""Of a passive element's coefficient, with 1 dB for the error of a measurement."""


class Allowed(NamedTuple):
    """`levels` evenly spaced phases, or the coefficients `states` (S,), or with neither any."""

    levels: int | None = None
    states: Tensor | None = None

    def best(self, slope: Tensor, curvature: Tensor | None = None) -> Tensor:
        """The allowed theta with the most 2 Re(conj(theta) slope) + curvature |theta|²."""
        if self.states is not None:
            states = self.states.to(slope.dtype)
            gains = torch.view_as_real(slope.resolve_conj()) @ torch.view_as_real(2 * states).T
            if curvature is not None:
                gains = gains + curvature.unsqueeze(-1) * squared_magnitude(states)
            return states[gains.max(-1).indices]
        if self.levels is None:
            return unit_phase(slope)
        step = 2 * math.pi / self.levels
        return phasor((slope.angle() / step).round() * step)

    def uniform(self, shares: Tensor) -> Tensor:
        """Evenly drawn coefficients, from real numbers that are uniform in [0, 1)."""
        if self.states is not None:
            return self.states.to(shares.dtype.to_complex())[(shares * len(self.states)).long()]
        if self.levels is not None:
            shares = (shares * self.levels).floor() / self.levels
        return phasor(2 * math.pi * shares)


def allowed_values(phase_bits: int | None, ris_states: Any, device: torch.device) -> Allowed:
    """What the two options allow, of which at most one may be given."""
    if ris_states is None:
        return Allowed(levels=phase_levels(phase_bits))
    if phase_bits is not None:
        raise OptionError(
            "phase_bits and ris_states both say what an element can take. Leave out phase_bits."
        )
    return Allowed(states=_checked_states(ris_states).to(device))


def _checked_states(ris_states: Any) -> Tensor:
    states = as_complex(ris_states).detach().cpu().to(torch.complex128)
    if states.ndim != 1 or not len(states) or not (states.abs() <= LARGEST_MODULUS).all():
        raise OptionError("ris_states must list reflection coefficients of modulus at most 1.")
    return states


def phase_levels(phase_bits: int | None) -> int | None:
    """The number of allowed phases, or None if all are."""
    if phase_bits is None:
        return None
    return 2 ** whole_number("phase_bits", phase_bits, most=MOST_PHASE_BITS)


def phasor(angles: Tensor) -> Tensor:
    """exp(j angles)."""
    return torch.complex(angles.cos(), angles.sin())


def anchored(values: Tensor) -> Tensor:
    """Values (..., n), turned alike so that the first is real and not negative."""
    return values * unit_phase(values[..., :1]).conj()
