"""Fixed errors in the reflection coefficients of the surface."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ntfas_torch import schema
from ntfas_torch.linalg import positive, squared_magnitude
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Effect
from ntfas_torch.model.protocol import Timeline


@dataclass
class SurfaceError(Effect):
    """A fixed Gaussian error in the phase and the level of each entry of Theta, one for each seed.

    Each true column has the power of the nominal one, so the errors add no power. Its projection
    on the nominal column is a gain below 1, which no receiver can tell from the channel. The
    phases of a designed link get a fixed error of their own, which adds no power either.
    """

    option = "hardware.ris_error_*"
    degrees: float = 0.0
    db: float = 0.0

    def __post_init__(self) -> None:
        self.degrees = schema.in_range("hardware.ris_error_deg", self.degrees)
        self.db = schema.in_range("hardware.ris_error_db", self.db)

    def gains(self, patterns: Tensor, seed: int) -> Tensor:
        """The true Theta divided by the nominal `patterns` (P, Nr), entry by entry."""
        return _at_nominal_power(self._errors("ris error", patterns, seed), patterns, dim=0)

    def change_surface(self, phases: Tensor, draws: Draws, timeline: Timeline) -> Tensor:
        return phases * self.gains(timeline.patterns, draws.seed)[timeline.pattern_of_slot]

    def element_gains(self, draws: Draws, timeline: Timeline) -> Tensor:
        patterns = timeline.patterns.detach()
        powers = squared_magnitude(patterns)
        return (powers * self.gains(patterns, draws.seed)).sum(0) / positive(powers.sum(0))

    def change_link_surface(self, phases: Tensor, draws: Draws) -> Tensor:
        errors = self._errors("link error", phases[:1], draws.seed)
        return phases * _at_nominal_power(errors, phases, dim=1)

    def _errors(self, stream: str, like: Tensor, seed: int) -> Tensor:
        # Drawn on the CPU and in one split, so training, testing and all devices get one surface.
        normal = Draws(seed, 0, 1, "surface").normal(stream, *like.shape)[0].to(like) * math.sqrt(2)
        level = 10 ** (self.db / 20 * normal.real)
        return level * torch.exp(1j * math.radians(self.degrees) * normal.imag)


def _at_nominal_power(gains: Tensor, nominal: Tensor, dim: int) -> Tensor:
    """`gains`, scaled so that `nominal * gains` has the power of `nominal` along `dim`."""
    powers = squared_magnitude(nominal)
    before, after = (each.sum(dim, True) for each in (powers, powers * squared_magnitude(gains)))
    return gains * (positive(before) / positive(after)).sqrt()
