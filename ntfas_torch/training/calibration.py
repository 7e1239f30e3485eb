"""The surface's true Theta as a trainable correction of the nominal one."""

import numpy as np
import torch
from torch import nn

from ntfas_torch.errors import IdentifiabilityError
from ntfas_torch.model.schedule import Schedule


class Calibration(nn.Module):
    """Adds a learned complex correction to each entry of Theta.

    Frames cannot tell an element's constant gain from its channel. Each column's correction is
    therefore kept orthogonal to the nominal column. With a direct link, frames also cannot tell D
    from what an element reflects in every slot, so the correction then has zero mean too.
    """

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self.nominal = schedule
        columns = schedule.phase_values.T
        self.correction = nn.Parameter(torch.zeros(*columns.shape, 2))  # (Nr, P) real pairs
        hidden = [columns, np.ones_like(columns)] if schedule.direct_link else [columns]
        self._hidden = torch.tensor(np.linalg.qr(np.stack(hidden, -1))[0])  # (Nr, P, 1 or 2)
        self._level = float(np.sqrt(np.mean(np.abs(columns) ** 2)))

    def forward(self) -> Schedule:
        """The schedule for one step, through which gradients reach the correction."""
        change = torch.view_as_complex(self._level * self.correction.double()).unsqueeze(-1)
        hidden = self._hidden.to(change)
        change = (change - hidden @ (hidden.mH @ change)).squeeze(-1).mT
        return self.nominal.with_weights(
            self.nominal.phases.to(change) + change, self.nominal.codes
        )

    def frozen(self) -> Schedule:
        """The present schedule as a plain one."""
        return self.nominal.replace(phases=self().phases.detach())


def check_calibration(schedule: Schedule) -> None:
    """Raise unless frames can tell one element's column of Theta from a mix of all columns."""
    if schedule.ris_elements > 1 and min(schedule.users, len(schedule.sounded_ports)) < 2:
        raise IdentifiabilityError(
            "With one user or one port, any mix of Theta's columns fits the frames equally well, "
            "so they cannot calibrate the surface. Use frames with two or more of each."
        )
