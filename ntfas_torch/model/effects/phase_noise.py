"""Phase noise in the elements of the surface."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ntfas_torch import schema
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Effect
from ntfas_torch.model.protocol import Timeline


@dataclass
class PhaseNoise(Effect):
    """A new Gaussian phase error in each element and slot, with a deviation of `degrees`."""

    option = "hardware.phase_noise_deg"
    degrees: float

    def __post_init__(self) -> None:
        self.degrees = schema.in_range("hardware.phase_noise_deg", self.degrees)

    def change_surface(self, phases: Tensor, draws: Draws, timeline: Timeline) -> Tensor:
        return self._noisy("phase noise", phases, draws)

    def change_link_surface(self, phases: Tensor, draws: Draws) -> Tensor:
        return self._noisy("link phase noise", phases, draws)

    def _noisy(self, stream: str, phases: Tensor, draws: Draws) -> Tensor:
        errors = draws.normal(stream, *phases.shape[1:]).real * math.sqrt(2)
        return phases * torch.exp(1j * math.radians(self.degrees) * errors)
