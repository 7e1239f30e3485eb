"""A small network that learns how few paths a channel has. docs/training.md shows its use."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ntfas_torch import Constellation, Estimate, RefinedReceiver, Schedule


class LearnedPrior(nn.Module):
    """`refined`, and then a learned gain for each direction of arrival at the ports.

    With few paths, H fills few directions, and all that an estimate has in the others is noise.
    The network sees how far each direction stands above the noise. Untrained, it changes nothing.
    """

    def __init__(self, schedule: Schedule, modulation: Constellation, width: int = 32) -> None:
        super().__init__()
        self.receiver = RefinedReceiver(schedule, modulation)
        last = nn.Linear(width, schedule.num_ports)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.shrink = nn.Sequential(nn.Linear(schedule.num_ports, width), nn.Tanh(), last)

    def forward(self, received: Tensor, reference: Tensor) -> Estimate:
        estimate = self.receiver(received, reference)
        # Only the product of H and G has a meaning, so G's strength goes into H's columns.
        weighted = estimate.ris_to_bs * estimate.user_to_ris.norm(dim=-1).unsqueeze(-2)
        power, directions = torch.linalg.eigh(weighted @ weighted.mH)
        above_noise = (power / estimate.noise_variance.unsqueeze(-1)).nan_to_num().clamp_min(1e-4)
        gains = 1 - self.shrink(above_noise.log10().float()).unsqueeze(-1)
        cleaned = directions @ (gains * (directions.mH @ estimate.ris_to_bs))
        return replace(estimate, ris_to_bs=cleaned)
