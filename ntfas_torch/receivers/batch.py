"""The steps that all receivers share: checking shapes, scaling Y, and handling bad frames."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.bals.problem import Batch, Solution
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import (
    as_complex,
    energy,
    frame_energy,
    is_readable,
    positive,
    squared_magnitude,
    unit_phase,
)
from ntfas_torch.model.system import System
from ntfas_torch.receivers.estimate import Estimate

_CHUNK_BYTES = 48 * 2**20
"""On a CPU, larger chunks of frames are no faster, and their temporaries miss the cache."""
_SAFE_POWER = 2.0**10
"""Frames whose mean power is within this factor of 1 are used as they are, without a copy."""


def checked_input(
    received: Any, reference: Any, frame_shape: tuple[int, int, int], users: int
) -> tuple[Tensor, Tensor]:
    """Complex tensors Y (..., I, P, M, T) and reference (..., K, R) with equal batch axes."""
    received, reference = as_complex(received), as_complex(reference)
    if received.ndim < 4 or received.shape[-4:-1] != frame_shape:
        raise InputError(
            f"received has shape {tuple(received.shape)}, but this schedule needs (..., I, P, M, "
            f"T) = (..., {', '.join(map(str, frame_shape))}, T). Permute its axes to that order."
        )
    batch_shape, symbols = received.shape[:-4], received.shape[-1]
    if reference.shape == (users,):
        reference = reference[:, None]
    elif users > 1 and reference.shape == (users, users) and batch_shape[-1:] == (users,):
        raise InputError(
            f"reference has shape {tuple(reference.shape)}, for {users} frames of {users} users. "
            "If it has one row for each frame, pass reference[..., None]. If it is one (K, R) for "
            "all frames, pass reference[None]."
        )
    own_batch = reference.shape[:-2][::-1]
    if (
        reference.ndim < 2
        or reference.shape[-2] != users
        or not 1 <= reference.shape[-1] <= symbols
        or len(own_batch) > len(batch_shape)
        or any(a not in (1, b) for a, b in zip(own_batch, batch_shape[::-1], strict=False))
    ):
        raise InputError(
            f"reference has shape {tuple(reference.shape)}, but must be (..., K, R) with K = "
            f"{users}, R from 1 to {symbols}, and the batch axes {tuple(batch_shape)} of "
            "received, or none. For one known column, pass X[..., :1]."
        )
    return received, reference.to(received).expand(*batch_shape, *reference.shape[-2:])


def working_entries(system: System) -> int:
    """The complex numbers that alternating least squares holds in memory for one frame."""
    users, elements = system.users, system.ris_elements
    ports = min(system.ports, system.blocks * system.rf_chains)
    channel = users * ports * max(system.slots, elements)
    start = 3 * users * (system.rows + users * ports * system.slots)
    factors = 8 * (users * (system.rows + system.symbols) + channel)
    return system.rows * system.symbols + start + factors + 4 * elements * (elements + system.ports)


def solve_frames(
    solve: Callable[[Batch], Solution],
    received: Tensor,
    reference: Tensor,
    start: Tensor | None = None,
    *,
    fix_gauge: bool = True,
) -> Estimate:
    """Run `solve` on the output of `checked_input`, and restore the batch axes and the units."""
    batch_shape, symbols = received.shape[:-4], received.shape[-1]
    rows = math.prod(received.shape[-4:-1])
    samples = received.reshape(-1, rows, symbols)
    inputs = [samples, reference.reshape(-1, *reference.shape[-2:])]
    if start is not None:
        if start.shape[:-2] not in ((), batch_shape):
            raise InputError(
                f"init holds starts for a batch of {tuple(start.shape[:-2])}, and received is one "
                f"of {tuple(batch_shape)}. Give one (K, T) start, or one for each frame."
            )
        each = start.shape[-2:]
        inputs.append(start.to(samples).expand(*batch_shape, *each).reshape(-1, *each))
    chunks = 1
    if is_readable(samples):
        chunks = math.ceil(samples.numel() * samples.element_size() / _CHUNK_BYTES)
        chunks = max(1, min(chunks, len(samples)))
    pieces = zip(*(values.tensor_split(chunks) for values in inputs), strict=True)
    parts = [solve_chunk(solve, *piece, fix_gauge=fix_gauge) for piece in pieces]
    joined = {}
    for name, first in parts[0].items():
        values = torch.cat([part[name] for part in parts]) if chunks > 1 else first
        joined[name] = values.reshape((*batch_shape, *first.shape[1:]))
    return Estimate(**joined)


def solve_chunk(
    solve: Callable[[Batch], Solution],
    samples: Tensor,
    reference: Tensor,
    start: Tensor | None = None,
    *,
    fix_gauge: bool = True,
) -> dict[str, Tensor]:
    batch, ok = _condition(samples.contiguous(), reference)
    solution = solve(batch._replace(start=start))
    ris_to_bs, user_to_ris = solution.ris_to_bs, solution.user_to_ris
    if fix_gauge:
        ris_to_bs, user_to_ris = _fix_gauge(ris_to_bs, user_to_ris)
    solution = solution._replace(ris_to_bs=ris_to_bs, user_to_ris=user_to_ris)
    estimates = solution.symbols, ris_to_bs, user_to_ris, solution.direct
    ok = ok & torch.stack([energy(e) for e in estimates if e is not None]).sum(0).isfinite()
    if (scale := batch.scale) is not None:
        solution = solution._replace(
            user_to_ris=user_to_ris * scale[:, None, None],
            noise_variance=solution.noise_variance * scale * scale,
            direct=None if solution.direct is None else solution.direct * scale[:, None, None],
        )
    fields = {name: values for name, values in solution._asdict().items() if values is not None}
    if not (is_readable(ok) and ok.all()):
        for name, values in fields.items():
            kept = ok.reshape(-1, *[1] * (values.ndim - 1))
            fields[name] = torch.where(kept, values, torch.zeros_like(values))
    return {**fields, "ok": ok}


def _condition(samples: Tensor, reference: Tensor) -> tuple[Batch, Tensor]:
    """Scale the frames to a moderate power, and return which of them are usable (B,)."""
    known = energy(reference, 1)
    usable = (known.isfinite() & (known > 0)).all(-1)
    size = samples.shape[1] * samples.shape[2]
    total = frame_energy(samples)
    moderate = (total > size / _SAFE_POWER) & (total < size * _SAFE_POWER)
    if is_readable(samples) and (usable & moderate).all():
        return Batch(samples, total, reference), usable

    peak = torch.view_as_real(samples.detach()).abs().flatten(1).amax(1)
    usable = usable & peak.isfinite() & (peak >= torch.finfo(peak.dtype).tiny)
    # Dividing by a power of two causes no rounding error.
    scale = torch.where(moderate | ~usable, 1, peak.log2().floor().exp2())
    # A bad frame is replaced by a harmless one, so that it cannot put NaN into shared gradients.
    chirp = torch.arange(size, device=samples.device, dtype=peak.dtype) ** 1.5
    stand_in = torch.exp(1j * chirp).view(samples.shape[1:])
    samples = torch.where(usable[:, None, None], samples, stand_in)
    samples = samples * scale.reciprocal()[:, None, None]
    reference = torch.where(usable[:, None, None], reference, 1)
    return Batch(samples, frame_energy(samples), reference, scale=scale), usable


def _fix_gauge(ris_to_bs: Tensor, user_to_ris: Tensor) -> tuple[Tensor, Tensor]:
    """Move each column's power, and the phase of its first entry, from H to G."""
    level = positive(squared_magnitude(ris_to_bs).mean(-2, keepdim=True)).sqrt()
    phase = unit_phase(ris_to_bs[:, :1])
    rotated = ris_to_bs * (phase.conj() * level.reciprocal())
    first_row = rotated[:, :1].real.to(rotated.dtype)  # exactly real, not just up to rounding
    return torch.cat([first_row, rotated[:, 1:]], 1), user_to_ris * (phase * level).mT
