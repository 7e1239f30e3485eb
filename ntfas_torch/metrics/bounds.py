"""The Cramér-Rao bound on the cascade, with the data symbols unknown or known."""

import warnings
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import real_number, switch, whole_number
from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.linalg import is_readable
from ntfas_torch.metrics.fisher import Sounding, relative_bound
from ntfas_torch.model.effects import DirectLink, Effect
from ntfas_torch.model.frames import Frames, effect_name, noise_variance, ntfas_schedule
from ntfas_torch.model.identifiability import check_identifiable
from ntfas_torch.model.schedule import Schedule

LARGEST_FISHER = 2**24
"""The most entries in the stored blocks of one Fisher matrix: 256 MiB."""
_CPU_ENTRIES = 2**18
_ORTHOGONAL = 1e-7
"""Columns of Theta with a smaller correlation are orthogonal to within single precision."""


def cramer_rao_bound(frames: Frames, snr_db: float, known_symbols: bool = False) -> Tensor:
    """The Cramér-Rao bound on the cascade of each frame, in double precision (F,).

    It is the least normalised mean squared error (NMSE) that an unbiased receiver can reach, as a
    ratio and not in dB. That receiver knows the R reference symbols, and treats the other symbols
    as arbitrary complex numbers. So one that uses the constellation can lie below the bound. It
    must estimate D too if the schedule has a direct link. Any other effect is outside the model,
    and causes an `AccuracyWarning`. A frame whose channels cannot be identified gives NaN.

    Args:
        frames: from `simulate`. Their noise is not used, so they may have been drawn at any SNR.
        snr_db: the signal-to-noise ratio (SNR) at which to compute the bound.
        known_symbols: gives the bound for a receiver that knows all T symbols.

    Example:
        >>> frames = simulate(System(), frames=100, snr_db=10)
        >>> bound_db = 10 * cramer_rao_bound(frames, snr_db=10).mean().log10()
    """
    schedule, length = ntfas_schedule(frames, "The bound"), frames.symbols.shape[-1]
    variance = noise_variance(schedule.users, real_number("snr_db", snr_db, -1000, 1000))
    known = length if switch("known_symbols", known_symbols) else frames.references
    check_crb_size(schedule)
    check_identifiable(schedule, length, known_symbols=known == length)
    if lacking := effects_beyond_bound(schedule, frames.effects):
        warnings.warn(
            f"The Cramér-Rao bound does not allow for {', '.join(lacking)}, so receivers may stay "
            "far above it on these frames.",
            AccuracyWarning,
            stacklevel=2,
        )
    truth = frames.ris_to_bs, frames.user_to_ris, frames.symbols
    return variance * cascade_crb(schedule, *truth, known, frames.direct)


def effects_beyond_bound(schedule: Schedule, effects: Iterable[Effect]) -> list[str]:
    """The options, or else the class names, of the effects that the bound's model lacks."""
    return [
        effect_name(effect)
        for effect in effects
        if not (isinstance(effect, DirectLink) and schedule.direct_link)
    ]


def check_crb_size(schedule: Schedule) -> None:
    """Raise `InputError` unless `cascade_crb` can give the bound for this schedule."""
    unsounded = schedule.num_ports - len(schedule.sounded_ports)
    if unsounded:
        raise InputError(
            f"The Cramér-Rao bound uses no port covariance, so it is infinite while {unsounded} of "
            f"the {schedule.num_ports} ports are never sounded. Leave out crb and "
            "crb_known_symbols, or lower system.ports or raise system.blocks to sound them all."
        )
    _checked_entries(schedule, _coupling(schedule)[1])


@torch.no_grad()
def cascade_crb(
    schedule: Schedule,
    ris_to_bs: Tensor,
    user_to_ris: Tensor,
    symbols: Tensor,
    references: int,
    direct: Tensor | None = None,
) -> Tensor:
    """The least E|error of the cascade|² / |cascade|² of an unbiased estimate, as doubles (F,).

    It holds at a noise variance of 1, and is proportional to that variance. Symbols after the
    first R count as arbitrary complex numbers. A frame gives NaN if its Fisher matrix is singular
    or not finite, or if a column of H or a row of G is zero.

    Args:
        schedule: must pass `check_crb_size`.
        ris_to_bs: the true H (F, N, Nr).
        user_to_ris: the true G (F, Nr, K).
        symbols: the true X (F, K, T).
        references: R. R = T gives the bound for known symbols.
        direct: the true D (F, N, K), zero by default. It is unknown to the receiver if the
            schedule has a direct link, and known otherwise.
    """
    check_crb_size(schedule)
    ports, elements, users = schedule.num_ports, schedule.ris_elements, schedule.users
    frames, length = symbols.shape[:1], symbols.shape[-1]
    if direct is None:
        direct = ris_to_bs.new_zeros(()).expand(*frames, ports, users)
    truth = ris_to_bs, user_to_ris, symbols, direct
    shapes = [tuple(values.shape) for values in truth]
    sizes = (ports, elements), (elements, users), (users, length), (ports, users)
    if shapes != [(*frames, *size) for size in sizes]:
        raise InputError(
            f"H, G, X and D have shapes {shapes}, but {schedule} needs (F, N, Nr), (F, Nr, K), "
            "(F, K, T) and (F, N, K)."
        )
    references = whole_number("references", references, most=length)

    visible, overlap = _coupling(schedule)
    codes = schedule.code_values
    code_grams = np.einsum("ni,ik,il->nkl", schedule.incidence, codes.conj(), codes)
    tables = schedule.phase_values, visible, overlap, code_grams
    phases, *others = (torch.tensor(table, device=ris_to_bs.device) for table in tables)
    sounding = Sounding._make([phases, *others, schedule.direct_link])

    budget = _CPU_ENTRIES if is_readable(ris_to_bs) else LARGEST_FISHER
    entries = max(_checked_entries(schedule, overlap), users * length, users * ports * len(phases))
    chunks = zip(*(values.split(max(1, budget // entries)) for values in truth), strict=True)
    return torch.cat(
        [relative_bound(sounding, references, *(x.to(phases) for x in chunk)) for chunk in chunks]
    )


def _coupling(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """The part of Theta that reveals the cascade, and its Gram matrix, as `Sounding` holds them."""
    visible = schedule.phase_values
    if schedule.direct_link:
        visible = visible - visible.mean(0)
        # A constant column must become exactly zero. Rounding errors would give a finite bound.
        visible = visible * (np.abs(visible).max(0) > _ORTHOGONAL)
    overlap = visible.conj().T @ visible
    power = overlap.diagonal()
    if (np.abs(overlap - np.diag(power)) <= _ORTHOGONAL * np.outer(power, power).real ** 0.5).all():
        return visible, power[:, None, None]
    return visible, overlap[None]


def _checked_entries(schedule: Schedule, overlap: np.ndarray) -> int:
    """The entries in the stored blocks of one Fisher matrix."""
    (groups, size, _), ports, users = overlap.shape, schedule.num_ports, schedule.users
    border = size * (users - 1) + users**2
    entries = groups * size * (ports * (size + border) + (users - 1) * border) + users**4
    if entries > LARGEST_FISHER:
        cheaper = "" if size == 1 else " It needs far fewer if the columns of Theta are orthogonal."
        raise InputError(
            f"The Cramér-Rao bound needs {entries:,} entries of a Fisher matrix per frame, and the "
            f"limit is {LARGEST_FISHER:,}. Leave out crb and crb_known_symbols, or lower "
            f"system.ris_elements, system.ports or system.users.{cheaper}"
        )
    return entries
