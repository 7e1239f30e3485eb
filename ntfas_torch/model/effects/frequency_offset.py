"""The carrier frequency offset between each user and the base station."""

from dataclasses import dataclass, replace

from ntfas_torch import schema
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.frames import Effect, Truth
from ntfas_torch.model.system import System


@dataclass
class FrequencyOffset(Effect):
    """Each user's offset is uniform within ± `cycles` per frame. Its antennas all share it."""

    option = "hardware.cfo"
    cycles: float

    def __post_init__(self) -> None:
        self.cycles = schema.in_range("hardware.cfo", self.cycles)

    def change_truth(self, truth: Truth, draws: Draws, system: System, channel: Channel) -> Truth:
        antennas = channel.user_antennas
        offsets = self.cycles * (2 * draws.uniform("cfo", system.users // antennas) - 1)
        return replace(truth, cfo=offsets.repeat_interleave(antennas, 1))
