"""How well an estimate fits its frame, judged without the truth."""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import energy, positive
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.solvers.updates import detect


class Fit(NamedTuple):
    """Figures (F,) of each frame."""

    residual: Tensor  # |Y - A X|² / |Y|²
    snr_db: Tensor  # from what no rank-K model explains
    misfit: Tensor  # the model's excess residual over what noise would leave: near 1 if it fits
    colour: Tensor  # the residual's strongest direction over that of white noise: near 1 likewise


def fit_statistics(samples: Tensor, mixing: Tensor, symbols: Tensor, schedule: Schedule) -> Fit:
    """Compare Y (F, J, T) with A X, and with the best product of any A and the same X.

    A wrong schedule or a drifting channel leaves an excess that the free A explains. An unknown
    user or an interferer leaves a residual that is not white.
    """
    _, rows, length = samples.shape
    users = schedule.users
    samples = samples.to(torch.complex128).nan_to_num(0, 0, 0)
    scale = positive(energy(samples)).rsqrt()[:, None, None]
    samples, mixing, symbols = samples * scale, mixing * scale, symbols.to(samples)
    # The reference's noise scales A and X in opposite ways, but a shrunk estimate is no misfit.
    fitted = detect(samples, mixing.mH.resolve_conj()).symbols.nan_to_num(0, 0, 0)
    free = detect(samples.mT, fitted.conj_physical()).symbols.mT.nan_to_num(0, 0, 0)
    noise = samples - free @ fitted
    freedom = (rows - users) * (length - users)
    rounding = 1e-12  # of data that were stored in single precision
    variance = (energy(noise) + rounding) / max(freedom, 1)

    ports = len(schedule.sounded_ports)
    spare = users * (rows - users + 1) - schedule.ris_elements * (ports + users - 1)
    misfit = energy((free - mixing) @ fitted) / (variance * max(spare, 1))
    strongest = torch.linalg.matrix_norm(noise, 2).square()
    colour = strongest / (variance * (rows**0.5 + length**0.5) ** 2)
    noise_energy = variance * rows * length
    snr_db = 10 * ((1 - noise_energy).clamp_min(1e-6) / noise_energy).log10()
    figures = (snr_db, misfit, colour)
    if min(rows, length) <= users:  # a free A fits anything, so the noise cannot be seen
        figures = (torch.full_like(snr_db, torch.nan),) * 3
    return Fit(energy(samples - mixing @ symbols), *figures)
