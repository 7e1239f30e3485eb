"""RIS phases and codes as trainable angles."""

import torch
from torch import Tensor, nn

from ntfas_torch.model.schedule import Schedule


class TrainedSchedule(nn.Module):
    """Rotates each phase and code of `schedule` by a learned angle, which keeps its modulus.

    With `fixed_phases` only the codes are rotated, as is needed on a surface with few states.
    """

    def __init__(self, schedule: Schedule, fixed_phases: bool = False) -> None:
        super().__init__()
        self.start = schedule
        self.phase_angles = nn.Parameter(torch.zeros(schedule.phase_values.shape), not fixed_phases)
        self.code_angles = nn.Parameter(torch.zeros(schedule.code_values.shape))

    def forward(self) -> Schedule:
        """The schedule for one step, through which gradients reach the angles."""
        return self.start.with_weights(
            _turned(self.start.phases, self.phase_angles),
            _turned(self.start.codes, self.code_angles),
        )

    def frozen(self) -> Schedule:
        """The present schedule as a plain one."""
        moved = self()
        return self.start.replace(phases=moved.phases.detach(), codes=moved.codes.detach())


def _turned(values: Tensor, angles: Tensor) -> Tensor:
    return values.to(angles.device) * torch.exp(1j * angles.double())
