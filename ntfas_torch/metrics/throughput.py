"""What a link delivers once the time spent on estimating its channel is counted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ntfas_torch.model.protocol import Protocol
from ntfas_torch.model.system import System


@dataclass(frozen=True)
class LinkTargets:
    """The options of the metrics `outage` and `net_spectral_efficiency`. None turns one off.

    Attributes:
        outage_rate: the spectral efficiency, in bit/s/Hz, below which a frame is in outage.
        coherence: the number of channel uses for which the channel stays the same.
        switch_time: the channel uses that are lost each time the ports change.
    """

    outage_rate: float | None = None
    coherence: float | None = None
    switch_time: float = 0

    def overhead(self, system: System, protocol: Protocol) -> float:
        """The channel uses that one frame takes: I*P*T, plus the time for switching the ports."""
        switching = self.switch_time * port_changes(protocol)
        return float(system.blocks * system.slots * system.symbols + switching)

    def net_spectral_efficiency(
        self, spectral_efficiency: Tensor, overhead: float, delivered_bits: Tensor | int
    ) -> Tensor:
        """The bits per channel use (F,) over a whole coherence interval.

        The interval starts with the frame, which takes `overhead` channel uses and delivers some
        bits itself. The designed link then runs at `spectral_efficiency` for the remaining time.
        If the frame does not fit into the interval, nothing is delivered.
        """
        assert self.coherence is not None
        if overhead > self.coherence:
            return torch.zeros_like(spectral_efficiency)
        return ((self.coherence - overhead) * spectral_efficiency + delivered_bits) / self.coherence


def port_changes(protocol: Protocol) -> int:
    """How often, from one slot of a frame to the next, any RF chain moves to another port."""
    ports = protocol.timeline(torch.zeros((), dtype=torch.complex64)).ports
    return int((ports[1:] != ports[:-1]).any(1).sum())
