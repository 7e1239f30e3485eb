"""The user's report of the check of fit in `solvers/misfit.py`. It needs no truth."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.least_squares import correlate
from ntfas_torch.bals.second_stage import channel_unknowns
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex, energy, inverse, positive, row_gram, whitener
from ntfas_torch.metrics.causes import OFFSET_STEPS, Leftover, find_causes
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.solvers.misfit import misfit
from ntfas_torch.solvers.tracking.acquisition import ramp

_FAINTEST_DB = -12
_POWER_STEPS = 12
_ROUNDING = 1e-12
"""The share of their energy by which data that were stored in single precision may be off."""
_ESTIMATES_ROUNDING = 1e-10
"""The share that a receiver in single precision may leave unexplained without any noise."""
_ENTRIES = 2**20
"""About the most entries in one array of a chunk of frames."""


class FitReport(NamedTuple):
    """How well an estimate explains each frame. All fields have the batch axes of the input.

    A number is NaN where the frame is too small to compute it, and then sets no flag. A "free A" is
    the least-squares A in Y = A X, with no model of the channel imposed on it.

    Attributes:
        residual: |Y - A X|² / |Y|².
        snr_db: the estimated SNR. The noise is taken to be what no model of rank K explains.
        misfit: the energy that a free A explains and the estimate does not, scaled so that noise
            alone gives about 1.
        colour: the power in the residual's strongest direction. White noise gives about 1.
        fits: the receiver did not fail, and none of the next three flags is set.
        is_misfit: `misfit` is too high, as under a wrong schedule or an unmodelled effect.
        is_coloured: `colour` is too high while `misfit` is not, as with an unknown user.
        is_faint: the frame holds hardly more than noise.
        points_to_direct_link: much of the misfit is the same in every slot.
        points_to_drift: much of the misfit is a frequency offset, or a smooth change of G.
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


@torch.no_grad()
def check_fit(estimate: Any, received: Any, schedule: Schedule) -> FitReport:
    """Check whether an estimate explains its frames down to the noise. No truth is needed.

    An estimate with a `cfo`, as from `TrackingReceiver`, holds the channels of the last slot only.
    So only its symbols are checked, and `misfit` is NaN. Use its `converged` for the channels.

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
    batch, length, users = received.shape[:-4], received.shape[-1], schedule.users
    samples = received.reshape(-1, math.prod(schedule.frame_shape), length)
    ports, elements = schedule.num_ports, schedule.ris_elements
    needed = {"symbols": (users, length), "ris_to_bs": (ports, elements)}
    needed["user_to_ris"] = elements, users
    fields = {}
    optional = {"direct": (ports, users), "cfo": (users,), "ok": (), "expected_nmse": ()}
    for name, shape in {**needed, **optional}.items():
        given = getattr(estimate, name, None)
        found = None if given is None else tuple(as_complex(given).shape)
        if found == (*batch, *shape):
            fields[name] = as_complex(given).to(samples.device, torch.cdouble).reshape(-1, *shape)
        elif given is not None or name in needed:
            raise InputError(
                f"For this Y and schedule, the estimate needs .{name} of shape {(*batch, *shape)}, "
                f"and has {'none' if given is None else f'one of shape {found}'}."
            )

    largest = max(samples.shape[1] * max(length, elements), 2 * OFFSET_STEPS * users**3)
    size, reports = max(1, _ENTRIES // largest), []
    for start in range(0, max(len(samples), 1), size):
        chunk = {name: values[start : start + size] for name, values in fields.items()}
        reports.append(_report(samples[start : start + size], schedule, **chunk))
    return FitReport(*(torch.cat(parts).reshape(batch) for parts in zip(*reports, strict=True)))


def _report(samples: Tensor, schedule: Schedule, **estimate: Tensor) -> FitReport:
    symbols, ris_to_bs, direct = estimate["symbols"], estimate["ris_to_bs"], estimate.get("direct")
    if is_tracked := "cfo" in estimate:
        slots = math.prod(schedule.frame_shape[:2])
        symbols = symbols * ramp(estimate["cfo"].real, slots, symbols.shape[-1])
        mixing = _best_mixing(samples.to(symbols), symbols)
    else:
        mixing = schedule.mixing(ris_to_bs, estimate["user_to_ris"], direct)
    unknowns = channel_unknowns(schedule, direct_link=direct is not None)
    if "expected_nmse" in estimate:  # H is known, and a prior settles what the slots leave open
        unknowns = schedule.users * min(schedule.ris_elements, schedule.frame_shape[1])
    (residual, snr_db, excess, colour), free, left = fit_figures(samples, mixing, symbols, unknowns)
    excess = torch.full_like(excess, torch.nan) if is_tracked else excess

    usable = (energy(mixing) > 0) & (energy(symbols) > 0) & samples.isfinite().flatten(1).all(1)
    usable &= estimate.get("ok", usable) != 0
    margin = 2 + 20 / min(samples.shape[1:])  # with few samples, noise moves the figures far from 1
    is_misfit, is_faint = usable & (excess > margin), usable & (snr_db < _FAINTEST_DB)
    is_coloured = usable & (colour > margin) & ~is_misfit
    has_direct, drifts = torch.zeros_like(usable), torch.zeros_like(usable)
    if len(odd := is_misfit.nonzero()[:, 0]):
        left = Leftover(left.error[odd], left.root[odd], left.freedom)
        causes = find_causes(free[odd], left, ris_to_bs[odd], schedule, margin - 1)
        has_direct[odd], drifts[odd] = causes[0] & (direct is None), causes[1]
    verdicts = usable & ~(is_misfit | is_coloured | is_faint), is_misfit, is_coloured, is_faint
    return FitReport(residual, snr_db, excess, colour, *verdicts, has_direct, drifts)


def fit_figures(
    samples: Tensor, mixing: Tensor, symbols: Tensor, unknowns: int
) -> tuple[tuple[Tensor, ...], Tensor, Leftover]:
    """The four figures of `FitReport`, the free A, and what the model's A leaves of it.

    The arguments are Y (F, J, T), the model's A (F, J, K), X (F, K, T), and the model's unknowns.
    """
    (_, rows, length), users = samples.shape, symbols.shape[1]
    samples = samples.to(torch.cdouble).nan_to_num(0, 0, 0)
    scale = positive(energy(samples)).rsqrt()[:, None, None]
    samples, mixing = samples * scale, mixing * scale
    # X is detected again, so that a wrong scale from the reference does not count as misfit.
    detected = _best_mixing(samples.mT, mixing.mT).mT
    found = misfit(energy(samples), mixing.mH, detected, correlate(samples, detected), unknowns)
    # That X was itself fitted to Y, which takes some freedom from the noise and from the excess.
    freedom = rows * users - unknowns - users * (users - 1)
    variance = (found.noise + _ROUNDING / (rows * length)) * rows / max(rows - users, 1)
    if min(rows, length) <= users:  # a free A fits anything, so the noise cannot be seen
        variance = torch.full_like(variance, torch.nan)

    free, gram = _best_mixing(samples, detected), row_gram(detected) / variance[:, None, None]
    noise_share = variance * rows * length
    figures = (
        energy(samples - mixing @ symbols),
        10 * ((1 - noise_share).clamp_min(1e-6) / noise_share).log10(),
        (found.excess - _ESTIMATES_ROUNDING).clamp_min(0) / (variance * max(freedom, 1)),
        _largest_power(samples - free @ detected) / (variance * (rows**0.5 + length**0.5) ** 2),
    )
    return figures, free, Leftover(free - mixing, gram @ whitener(gram).mH, freedom)


def _best_mixing(samples: Tensor, symbols: Tensor) -> Tensor:
    """The A (F, J, K) with the least |Y - A X|², or zero if X is."""
    return (samples @ symbols.mH @ inverse(row_gram(symbols))).nan_to_num(0, 0, 0)


def _largest_power(matrix: Tensor) -> Tensor:
    """The square (F,) of the largest singular value, by power iteration from the strongest row.

    It is exact if that value stands out, and a few percent too low for white noise.
    """
    row = matrix.take_along_dim(energy(matrix, 1).argmax(1)[:, None, None], 1)
    for _ in range(_POWER_STEPS):
        column = matrix @ (row * positive(energy(row)).rsqrt()[:, None, None]).mH
        row = column.mH @ matrix
    return energy(column)
