"""How well an estimate fits its frame, judged without the truth."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex, energy, inverse, positive, row_gram, whitener
from ntfas_torch.metrics.causes import OFFSET_STEPS, Leftover, find_causes
from ntfas_torch.model.schedule import Schedule

_FAINTEST_DB = -12
_POWER_STEPS = 12
_ROUNDING = 1e-12
"""The share of their energy by which data that were stored in single precision may be off."""
_ESTIMATES_ROUNDING = 1e-10
"""The share that a receiver in single precision may leave unexplained without any noise."""
_ENTRIES = 2**20
"""About the most entries in one array of a chunk of frames."""


class FitReport(NamedTuple):
    """Figures and verdicts for each frame, with the batch axes of the input.

    A figure is NaN where it cannot be judged, and then raises no verdict.

    Attributes:
        residual: |Y - A X|² / |Y|².
        snr_db: from what no model of rank K explains.
        misfit: what the estimate leaves and a free A does not, over what noise would: near 1.
        colour: the residual's strongest direction over that of white noise: near 1 likewise.
        fits: the receiver did not fail, and none of the next three holds.
        is_misfit: `misfit` is too high, as under a wrong schedule or an effect left out.
        is_coloured: `colour` is too high while `misfit` is not, as with an unknown user.
        is_faint: the frame holds hardly more than noise.
        points_to_direct_link: much of the misfit is the same in every slot.
        points_to_drift: much of it is a frequency offset, or a smooth change of G.
    """

    residual: Tensor
    snr_db: Tensor
    misfit: Tensor
    colour: Tensor
    fits: Tensor
    is_misfit: Tensor
    is_coloured: Tensor
    is_faint: Tensor
    points_to_direct_link: Tensor
    points_to_drift: Tensor


class Statistics(NamedTuple):
    """The figures (F,) of `FitReport`."""

    residual: Tensor
    snr_db: Tensor
    misfit: Tensor
    colour: Tensor


@torch.no_grad()
def check_fit(estimate: Any, received: Any, schedule: Schedule) -> FitReport:
    """Judge whether an estimate explains its frames as far as the noise allows.

    A receiver that tracks, known by its `cfo`, gives the channels of the last slot alone. Its
    symbols are judged with a free A, so `misfit` is NaN, and its own `converged` says the rest.

    Args:
        estimate: an `Estimate`, or anything with its `symbols`, `ris_to_bs` and `user_to_ris`.
        received: Y (..., I, P, M, T), NumPy or torch.
        schedule: the one that the receiver was given.

    Example:
        >>> fit = check_fit(receiver(received, reference), received, schedule)
        >>> fit.fits.all(), fit.snr_db.median()
    """
    received = as_complex(received)
    if received.shape[-4:-1] != schedule.frame_shape:
        raise InputError(
            f"received has shape {tuple(received.shape)}, but {schedule} needs (..., I, P, M, T)."
        )
    batch, length = received.shape[:-4], received.shape[-1]
    users, ports, elements = schedule.users, schedule.num_ports, schedule.ris_elements
    shapes: dict[str, tuple[int, ...]] = {
        "symbols": (users, length),
        "ris_to_bs": (ports, elements),
        "user_to_ris": (elements, users),
    }
    optional = {"direct": (ports, users), "cfo": (users,), "ok": ()}
    shapes |= {key: optional[key] for key in optional if getattr(estimate, key, None) is not None}
    fields = {key: _field(estimate, key, batch, shapes[key], received.device) for key in shapes}

    samples = received.reshape(-1, math.prod(schedule.frame_shape), length)
    size = max(
        1, _ENTRIES // max(samples.shape[1] * max(length, elements), 2 * OFFSET_STEPS * users**3)
    )
    fits = []
    for start in range(0, max(len(samples), 1), size):
        chunk = {key: values[start : start + size] for key, values in fields.items()}
        fits.append(_judge(samples[start : start + size], schedule, **chunk))
    return FitReport(*(torch.cat(parts).reshape(batch) for parts in zip(*fits, strict=True)))


def fit_statistics(
    samples: Tensor, mixing: Tensor, symbols: Tensor, schedule: Schedule
) -> Statistics:
    """The figures alone, for Y (F, J, T) and an estimate of A (F, J, K) and X (F, K, T)."""
    return _compare(samples, mixing, symbols.to(torch.complex128), _spare(schedule, False))[0]


def _field(
    estimate: Any, name: str, batch: torch.Size, shape: tuple[int, ...], device: torch.device
) -> Tensor:
    values = getattr(estimate, name, None)
    values = None if values is None else as_complex(values)
    if values is None or values.shape != (*batch, *shape):
        found = "none" if values is None else f"one of shape {tuple(values.shape)}"
        raise InputError(
            f"For this Y and schedule, the estimate needs .{name} of shape {(*batch, *shape)}, "
            f"and has {found}."
        )
    return values.to(device, torch.complex128).reshape(-1, *shape)


def _judge(
    samples: Tensor,
    schedule: Schedule,
    symbols: Tensor,
    ris_to_bs: Tensor,
    user_to_ris: Tensor,
    direct: Tensor | None = None,
    cfo: Tensor | None = None,
    ok: Tensor | None = None,
) -> FitReport:
    _, rows, length = samples.shape
    if cfo is None:
        mixing = schedule.mixing(ris_to_bs, user_to_ris, direct)
    else:
        time = torch.arange(length, device=cfo.device) / (
            math.prod(schedule.frame_shape[:2]) * length
        )
        symbols = symbols * torch.exp(2j * math.pi * cfo.unsqueeze(-1) * time)
        mixing = _best_mixing(samples.to(symbols), symbols)
    spare = _spare(schedule, direct is not None)
    figures, free, left = _compare(samples, mixing, symbols, spare)
    if cfo is not None:
        figures = figures._replace(misfit=torch.full_like(figures.misfit, torch.nan))

    usable = (energy(mixing) > 0) & (energy(symbols) > 0) & samples.isfinite().flatten(1).all(1)
    if ok is not None:
        usable = usable & (ok != 0)
    margin = 2 + 20 / min(rows, length)  # with few samples, noise alone moves figures far from 1
    misfit = usable & (figures.misfit > margin)
    coloured = usable & (figures.colour > margin) & ~misfit
    faint = usable & (figures.snr_db < _FAINTEST_DB)
    causes = torch.zeros(2, len(samples), dtype=torch.bool, device=samples.device)
    if len(odd := misfit.nonzero()[:, 0]):
        left = Leftover(left.error[odd], left.root[odd], spare)
        causes[:, odd] = torch.stack(
            find_causes(free[odd], left, ris_to_bs[odd], schedule, margin - 1)
        )
    fits = usable & ~(misfit | coloured | faint)
    return FitReport(
        *figures, fits, misfit, coloured, faint, causes[0] & (direct is None), causes[1]
    )


def _spare(schedule: Schedule, direct: bool) -> int:
    """The unknowns that a free A has and the model's A has not."""
    users, ports = schedule.users, len(schedule.sounded_ports)
    modelled = schedule.ris_elements * (ports + users - 1) + direct * ports * users
    return users * (math.prod(schedule.frame_shape) - users + 1) - modelled


def _compare(
    samples: Tensor, mixing: Tensor, symbols: Tensor, spare: int
) -> tuple[Statistics, Tensor, Leftover]:
    """Compare Y with A X, and with the best product of any A and the same X.

    A wrong schedule or a drifting channel leaves an excess that the free A explains. An unknown
    user or an interferer leaves a residual that is not white.
    """
    (_, rows, length), users = samples.shape, symbols.shape[1]
    samples = samples.to(torch.complex128).nan_to_num(0, 0, 0)
    scale = positive(energy(samples)).rsqrt()[:, None, None]
    samples, mixing = samples * scale, mixing * scale
    # The reference's noise scales A and X in opposite ways, but a shrunk estimate is no misfit.
    fitted = _best_mixing(samples.mT, mixing.mT).mT
    free = _best_mixing(samples, fitted)
    noise = samples - free @ fitted
    variance = (energy(noise) + _ROUNDING) / max((rows - users) * (length - users), 1)

    gram = row_gram(fitted) / variance[:, None, None]
    left = Leftover(free - mixing, gram @ whitener(gram).mH, spare)
    excess = (energy((free - mixing) @ fitted) - _ESTIMATES_ROUNDING).clamp_min(0)
    misfit = excess / (variance * max(spare, 1))
    colour = _largest_power(noise) / (variance * (rows**0.5 + length**0.5) ** 2)
    noise_energy = variance * rows * length
    snr_db = 10 * ((1 - noise_energy).clamp_min(1e-6) / noise_energy).log10()
    figures = (snr_db, misfit, colour)
    if min(rows, length) <= users:  # a free A fits anything, so the noise cannot be seen
        figures = (torch.full_like(snr_db, torch.nan),) * 3
    return Statistics(energy(samples - mixing @ symbols), *figures), free, left


def _best_mixing(samples: Tensor, symbols: Tensor) -> Tensor:
    """The A (F, J, K) with the least |Y - A X|², or zero if X is."""
    return (samples @ symbols.mH @ inverse(row_gram(symbols))).nan_to_num(0, 0, 0)


def _largest_power(matrix: Tensor) -> Tensor:
    """The square (F,) of the largest singular value, by power iteration from the strongest row.

    For white noise, where many nearly tie, it is a few percent low. One that stands out is exact.
    """
    row = matrix.take_along_dim(energy(matrix, 1).argmax(1)[:, None, None], 1)
    for _ in range(_POWER_STEPS):
        column = matrix @ (row * positive(energy(row)).rsqrt()[:, None, None]).mH
        row = column.mH @ matrix
    return energy(column)
