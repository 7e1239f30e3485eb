"""The analogue-to-digital converters of the base station."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ntfas_torch import schema
from ntfas_torch.linalg import positive
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Effect


@dataclass
class Quantiser(Effect):
    """A uniform quantiser on I and Q. Its step is the best for a Gaussian of the frame's power."""

    option = "hardware.adc_bits"
    bits: int

    def __post_init__(self) -> None:
        self.bits = schema.in_range("hardware.adc_bits", self.bits)

    def change_received(self, received: Tensor, draws: Draws) -> Tensor:
        pairs = torch.view_as_real(received.detach()).flatten(1)
        deviation = torch.linalg.vector_norm(pairs, dim=1, keepdim=True, dtype=torch.float64)
        step = positive(deviation.to(pairs.dtype)) * (_best_step(self.bits) / pairs.shape[1] ** 0.5)
        half = 2 ** (self.bits - 1)
        levels = (pairs / step).floor_().clamp_(-half, half - 1).add_(0.5).mul_(step)
        quantised = torch.view_as_complex(levels.view(*received.shape, 2))
        # A staircase has no slope, so gradients pass straight through it.
        return quantised + (received - received.detach()) if received.requires_grad else quantised

    def link_distortion(self) -> float:
        step = _best_step(self.bits)
        levels, mass, mean = _cells(self.bits, step)
        # Bussgang: Q(x) = gain x + an uncorrelated rest, with gain = E[x Q(x)] for a unit Gaussian.
        gain, power = 2 * levels @ mean, 2 * levels**2 @ mass
        return float(power / gain**2 - 1)


@cache
def _best_step(bits: int) -> float:
    """The step that leaves a unit Gaussian the least distortion (Max, 1960)."""
    from scipy.optimize import brentq

    def slope(step: float) -> float:
        """Proportional to the derivative of the distortion with respect to the step."""
        levels, mass, mean = _cells(bits, step)
        return float(levels @ (levels * mass - mean)) / step

    half = 2 ** (bits - 1)
    return brentq(slope, 1 / half, 8 / half, xtol=1e-12)


def _cells(bits: int, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell above zero: its level, P(cell) and E[x; cell], for a unit Gaussian x."""
    from scipy.special import ndtr

    lower = step * np.arange(2 ** (bits - 1))
    edges = np.append(lower, np.inf)
    density = np.exp(-(edges**2) / 2) / (2 * np.pi) ** 0.5
    return lower + step / 2, -np.diff(ndtr(-edges)), -np.diff(density)
