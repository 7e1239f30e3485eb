"""Moving users, whose channel G changes from slot to slot."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ntfas_torch import schema
from ntfas_torch.linalg import squared_magnitude
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Effect, Truth
from ntfas_torch.model.system import System


@dataclass
class Mobility(Effect):
    """Each entry of G has the correlation J0(2 pi doppler (tau - tau')).

    The G that the channel model drew is that of the last slot. A sum z of Gaussian paths, whose
    Doppler shifts are the nodes of Gauss-Chebyshev quadrature, has the right correlation up to
    rounding. G[j] = z[j] + J0(...) (G - z[last]) is that process, conditioned on its last value.
    """

    option = "doppler"
    doppler: float

    def __post_init__(self) -> None:
        self.doppler = schema.in_range("doppler", self.doppler)

    def change_truth(self, truth: Truth, draws: Draws, system: System, channel: Channel) -> Truth:
        slots, paths = system.blocks * system.slots, math.ceil(4 * self.doppler) + 8
        shifts = self.doppler * np.cos(np.pi * (np.arange(paths) + 0.5) / paths)
        waves = np.exp(2j * np.pi * np.outer(np.arange(1 - slots, 1) / slots, shifts))
        correlation = waves.real.mean(1, keepdims=True)
        last = truth.user_to_ris
        kept, fresh = (
            torch.as_tensor(table, dtype=last.dtype, device=last.device)
            for table in (correlation, (waves - correlation) / math.sqrt(paths))
        )
        level = squared_magnitude(last).mean(1, keepdim=True).sqrt()
        gains = draws.normal("doppler", paths, *last.shape[1:]) * level.unsqueeze(1)
        by_slot = torch.cat([kept, fresh], 1) @ torch.cat([last.unsqueeze(1), gains], 1).flatten(2)
        return replace(truth, user_to_ris_by_slot=by_slot.unflatten(2, last.shape[1:]))
