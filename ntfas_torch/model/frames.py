"""Simulated frames: the truth, and what the base station receives."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.checks import real_number, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import khatri_rao
from ntfas_torch.model.channels import Channel, Rayleigh
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.draws import Draws, choose_device, complex_dtype
from ntfas_torch.model.schedule import Schedule, Transmission
from ntfas_torch.model.system import System

SNR_DEFINITION = (
    "mean signal power of one received sample, summed over the K users, over the noise power: "
    "with E|Phi|^2 = 1 and unit codes and symbols, the noise variance is K / 10^(snr_db/10)"
)


def noise_variance(users: int, snr_db: Any) -> Any:
    """K / rho, for a float or a tensor of SNRs in dB."""
    return users * 10 ** (-snr_db / 10)


@dataclass(frozen=True)
class Truth:
    """All that is random in F frames. It serves every protocol and every SNR.

    Attributes:
        ris_to_bs: H (F, N, Nr).
        user_to_ris: G (F, Nr, K).
        symbols: X (F, K, T).
        labels: (F, K, T), the index of each symbol in `constellation.points`.
        noise: (F, I*P*M, T), of unit variance.
        references: R.
    """

    ris_to_bs: Tensor
    user_to_ris: Tensor
    symbols: Tensor
    labels: Tensor
    noise: Tensor
    references: int
    constellation: Constellation

    @property
    def reference(self) -> Tensor:
        """The known symbols (F, K, R)."""
        return self.symbols[..., : self.references]

    @property
    def cascade(self) -> Tensor:
        """G^T ⋄ H (F, K*N, Nr)."""
        return khatri_rao(self.user_to_ris.mT, self.ris_to_bs)

    def signal(self, protocol: Transmission) -> Tensor:
        """The noise-free A X, as (F, I, P, M, T)."""
        mixing = protocol.mixing(self.ris_to_bs, self.user_to_ris)
        return (mixing @ self.symbols).unflatten(-2, protocol.frame_shape)

    def add_noise(self, signal: Tensor, snr_db: float | Tensor) -> Tensor:
        """Y (F, I, P, M, T) at one SNR, or at one per frame (F,)."""
        deviation = noise_variance(self.symbols.shape[-2], snr_db) ** 0.5
        noise = self.noise.view(signal.shape)
        if isinstance(deviation, Tensor):
            return signal + deviation[:, None, None, None, None] * noise
        # On real pairs, this is one fused multiply-add.
        pairs = torch.add(torch.view_as_real(signal), torch.view_as_real(noise), alpha=deviation)
        return torch.view_as_complex(pairs)


@dataclass(frozen=True)
class Frames(Truth):
    """The truth, with `received` Y (F, I, P, M, T)."""

    received: Tensor


def draw_truth(
    draws: Draws, system: System, channel: Channel, constellation: Constellation
) -> Truth:
    """Draw channels, symbols and noise. Reference symbols are points of the highest energy."""
    ris_to_bs, user_to_ris = channel.draw(draws, system)
    users, elements = system.users, system.ris_elements
    shapes = tuple(ris_to_bs.shape), tuple(user_to_ris.shape)
    expected = (draws.count, system.ports, elements), (draws.count, elements, users)
    if shapes != expected:
        raise InputError(
            f"{type(channel).__name__} gave H and G of shapes {shapes}, but the system needs "
            f"(frames, N, Nr) and (frames, Nr, K) = {expected}."
        )
    labels = draws.integers("symbols", len(constellation.points), users, system.symbols)
    strong = torch.as_tensor(constellation.reference_labels, device=draws.device)
    labels[..., : system.references] = strong[labels[..., : system.references] % len(strong)]
    return Truth(
        ris_to_bs.to(draws.device, draws.dtype),
        user_to_ris.to(draws.device, draws.dtype),
        constellation.modulate(labels, draws.dtype),
        labels,
        draws.normal("noise", system.rows, system.symbols),
        system.references,
        constellation,
    )


def simulate(
    schedule: Schedule,
    frames: int,
    snr_db: float,
    *,
    symbols: int = 100,
    references: int = 1,
    modulation: Any = "16psk",
    channel: Channel | None = None,
    seed: int = 0,
    first_frame: int = 0,
    precision: str = "single",
    device: str | torch.device = "cpu",
) -> Frames:
    """Simulate frames under `schedule`: those that `ntfas-evaluate` draws with the same options.

    `snr_db=math.inf` gives noise-free frames, and the channel is Rayleigh by default.

    Example:
        >>> frames = simulate(schedule, frames=100, snr_db=10)
        >>> estimate = BALSReceiver(schedule)(frames.received, frames.reference)
    """
    if snr_db != math.inf:
        snr_db = real_number("snr_db", snr_db)
    draws = Draws(
        whole_number("seed", seed, least=0),
        whole_number("first_frame", first_frame, least=0),
        whole_number("frames", frames),
        dtype=complex_dtype(precision),
    )
    draws = replace(
        draws, device=choose_device(device) if device == "auto" else torch.device(device)
    )
    system = schedule.system(symbols, references)
    channel = Rayleigh() if channel is None else channel
    truth = draw_truth(draws, system, channel, Constellation(modulation))
    return Frames(**vars(truth), received=truth.add_noise(truth.signal(schedule), snr_db))
