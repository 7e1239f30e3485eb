"""What real frames have and the paper's model has not, as small parts that compose.

Symbol t of slot j is sent at tau = (j T + t) / (J T) - 1/2, with J = I P slots in a frame, and

    Y[j,m,t] = sum_k (H diag(Theta[j]) G[j] + D)[sel[j,m],k] C[j,k] exp(2 pi j eps_k tau) X[k,t]

plus noise. Each effect draws from a stream of its own, and so leaves all else as it was.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import real_number, whole_number
from ntfas_torch.errors import OptionError
from ntfas_torch.linalg import positive, squared_magnitude
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.schedule import Timeline
from ntfas_torch.model.system import System

if TYPE_CHECKING:
    from ntfas_torch.model.frames import Truth

MOST_CYCLES = 100
"""Of the offset and of the Doppler shift, over one frame."""


class Effect:
    """A departure from the paper's model. Subclasses give any of the three methods.

    All randomness comes from `draws`, under stream names of the effect's own.

    Example:
        >>> class Clipping(Effect):
        ...     def change_received(self, received, draws):
        ...         return received / received.abs().clamp_min(3) * 3
        >>> frames = simulate(System(), frames=100, snr_db=10, effects=[Clipping()])
    """

    option: ClassVar[str | None] = None
    """The option that switches a built-in effect on."""

    def change_truth(
        self, truth: "Truth", draws: Draws, system: System, channel: Channel
    ) -> "Truth":
        """The frames' channels, changed with `dataclasses.replace`. They serve every protocol."""
        return truth

    def change_surface(self, phases: Tensor, draws: Draws, timeline: Timeline) -> Tensor:
        """The coefficients (F or 1, I*P, Nr) that the surface takes in place of `phases`."""
        return phases

    def change_received(self, received: Tensor, draws: Draws) -> Tensor:
        """What the receiver gets in place of the noisy Y (F, I, P, M, T)."""
        return received


@dataclass
class DirectLink(Effect):
    """D (N, K), `level_db` above the reflected path, or with "file" at its file's own ratio."""

    option = "direct_db"
    level_db: float | str

    def __post_init__(self) -> None:
        if self.level_db != "file":
            self.level_db = real_number("direct_db", self.level_db, -200, 100)

    def change_truth(
        self, truth: "Truth", draws: Draws, system: System, channel: Channel
    ) -> "Truth":
        if isinstance(self.level_db, str):
            direct = channel.stored_direct(draws)
            if direct is None:
                raise OptionError(
                    "direct_db=file needs a channel file that holds D. Give one, or give the "
                    "direct link's level, as in direct_db=0."
                )
        else:
            direct = channel.draw_direct(draws, system) * 10 ** (self.level_db / 20)
        return replace(truth, direct=direct)


@dataclass
class Mobility(Effect):
    """Each entry of G has the correlation J0(2 pi doppler (tau - tau')), and ends as drawn.

    A sum z of Q Gaussian paths, at the nodes of Gauss-Chebyshev quadrature, has that correlation
    to rounding. Then G[j] = z[j] + J0(...) (G - z[last]) is the process, given its last value.
    """

    option = "doppler"
    doppler: float

    def __post_init__(self) -> None:
        self.doppler = real_number("doppler", self.doppler, 0, MOST_CYCLES)

    def change_truth(
        self, truth: "Truth", draws: Draws, system: System, channel: Channel
    ) -> "Truth":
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


@dataclass
class FrequencyOffset(Effect):
    """eps uniform within ± `cycles` per frame, for each user. A user's antennas share theirs."""

    option = "hardware.cfo"
    cycles: float

    def __post_init__(self) -> None:
        self.cycles = real_number("hardware.cfo", self.cycles, 0, MOST_CYCLES)

    def change_truth(
        self, truth: "Truth", draws: Draws, system: System, channel: Channel
    ) -> "Truth":
        antennas = channel.user_antennas
        offsets = self.cycles * (2 * draws.uniform("cfo", system.users // antennas) - 1)
        return replace(truth, cfo=offsets.repeat_interleave(antennas, 1))


@dataclass
class SurfaceError(Effect):
    """A fixed Gaussian error in the phase and the level of each entry of Theta, one for each seed.

    An element's own gain belongs to the channel, so each true column projects on the nominal one
    with gain 1.
    """

    option = "hardware.ris_error_*"
    degrees: float = 0.0
    db: float = 0.0

    def __post_init__(self) -> None:
        self.degrees = real_number("hardware.ris_error_deg", self.degrees, 0, 180)
        self.db = real_number("hardware.ris_error_db", self.db, 0, 20)

    def gains(self, patterns: Tensor, seed: int) -> Tensor:
        """The true Theta over the nominal `patterns` (P, Nr), entry by entry."""
        # Drawn on the CPU and in one split: training, testing and all devices meet one surface.
        errors = Draws(seed, 0, 1, "surface").normal("ris error", *patterns.shape)[0] * math.sqrt(2)
        errors = errors.to(patterns)
        level = 10 ** (self.db / 20 * errors.real)
        gains = level * torch.exp(1j * math.radians(self.degrees) * errors.imag)
        weights = squared_magnitude(patterns)
        return gains * weights.sum(0) / (weights * gains).sum(0)

    def change_surface(self, phases: Tensor, draws: Draws, timeline: Timeline) -> Tensor:
        return phases * self.gains(timeline.patterns, draws.seed)[timeline.pattern_of_slot]


@dataclass
class PhaseNoise(Effect):
    """A new Gaussian phase error in each element and slot, with a deviation of `degrees`."""

    option = "hardware.phase_noise_deg"
    degrees: float

    def __post_init__(self) -> None:
        self.degrees = real_number("hardware.phase_noise_deg", self.degrees, 0, 180)

    def change_surface(self, phases: Tensor, draws: Draws, timeline: Timeline) -> Tensor:
        errors = draws.normal("phase noise", *phases.shape[1:]).real * math.sqrt(2)
        return phases * torch.exp(1j * math.radians(self.degrees) * errors)


@dataclass
class Quantiser(Effect):
    """2^`bits` even levels on I and Q, with the best step for a Gaussian of the frame's power."""

    option = "hardware.adc_bits"
    bits: int

    def __post_init__(self) -> None:
        self.bits = whole_number("hardware.adc_bits", self.bits, most=16)

    def change_received(self, received: Tensor, draws: Draws) -> Tensor:
        pairs = torch.view_as_real(received.detach()).flatten(1)
        deviation = torch.linalg.vector_norm(pairs, dim=1, keepdim=True, dtype=torch.float64)
        step = positive(deviation.to(pairs.dtype)) * (_best_step(self.bits) / pairs.shape[1] ** 0.5)
        half = 2 ** (self.bits - 1)
        levels = (pairs / step).floor_().clamp_(-half, half - 1).add_(0.5).mul_(step)
        quantised = torch.view_as_complex(levels.view(*received.shape, 2))
        # A staircase has no slope, so gradients pass straight through it.
        return quantised + (received - received.detach()) if received.requires_grad else quantised


@cache
def _best_step(bits: int) -> float:
    """The step that leaves a unit Gaussian the least distortion (Max, 1960)."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    lower = np.arange(2 ** (bits - 1))

    def slope(step: float) -> float:
        """Of the distortion: the sum over the cells of level (step level P(cell) - E[x; cell])."""
        edges = np.append(lower * step, np.inf)
        mass, mean = -np.diff(ndtr(-edges)), -np.diff(np.exp(-(edges**2) / 2)) / (2 * np.pi) ** 0.5
        return float((lower + 0.5) @ ((lower + 0.5) * step * mass - mean))

    return brentq(slope, 1 / len(lower), 8 / len(lower), xtol=1e-12)
