"""Iteration in which every frame stops by its own rule."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ntfas_torch.linalg import positive

State = TypeVar("State", bound=tuple)
Data = TypeVar("Data", bound=tuple)

_COMPACT_BELOW = 0.75
"""Dropping finished frames copies the others, so it waits until this share is left."""


def iterate(
    step: Callable[[int, Data, State], tuple[State, Tensor]],
    data: Data,
    state: State,
    most: int,
    *,
    stop_early: bool = True,
) -> tuple[State, Tensor, Tensor]:
    """Repeat `state, done = step(index, data, state)`, at most `most` times.

    `data` and `state` are named tuples of tensors whose first axis is the frame's, of None, or of
    more such tuples. A frame's result is its state when `done` (B,) first holds, so it does not
    depend on the other frames. Without `stop_early` there are exactly `most` steps, and the host
    never waits for the device.

    Returns:
        The final state, the steps taken (B,), and whether `done` held (B,).
    """
    if not stop_early or len(data[0]) == 0:
        for index in range(most):
            state, done = step(index, data, state)
            if stop_early:
                break
        return state, torch.full_like(done, most, dtype=torch.int64), done

    places = torch.arange(len(data[0]), device=data[0].device)
    running = torch.ones_like(places, dtype=torch.bool)
    left = len(places)
    finished: list[tuple[Tensor, ...]] = []
    for index in range(most):
        state, done = step(index, data, state)
        leaving = (running & done if index < most - 1 else running).nonzero().squeeze(1)
        if len(leaving) == 0:
            continue
        steps = torch.full_like(places, index + 1)
        if not finished and len(leaving) == left:
            return state, steps, done
        finished.append(tuple(_rows((places, steps, done, *state), leaving)))
        left -= len(leaving)
        if left == 0:
            break
        running = running & ~done
        if left < _COMPACT_BELOW * len(places):
            staying = running.nonzero().squeeze(1)
            places, running = _rows((places, running), staying)
            data, state = frames_of(data, staying), frames_of(state, staying)
    places, *columns = (_joined(column) for column in zip(*finished, strict=True))
    steps, done, *fields = _rows(tuple(columns), places.argsort())
    return type(state)(*fields), steps, done


def still_to_come(change: Tensor, previous: Tensor | None, slowest: float = 0) -> Tensor | float:
    """The energy of all further steps together, in units of the last one's: (q / (1 - q))².

    Each step is assumed to be q times the one before, where q is estimated from the energies (B,)
    of the last two steps. A fast-decaying error can hide a slow one, so q is at least `slowest`, a
    rate that is known beforehand. q also has an upper limit, so that a frame which only drifts in
    the noise can stop.
    """
    least = min(max(slowest, 1 / 3), 0.9999)
    rate: Tensor | float = max(least, 0.5)
    if previous is not None:
        rate = (change / positive(previous)).detach().sqrt().clamp(least, max(least**0.25, 0.9))
    return (rate / (1 - rate)) ** 2


def noise_in_symbols(residual: Tensor, energy: Tensor, share: float) -> Tensor:
    """|A dX|² (B,) for the noise dX in detected symbols: the `share` K / IPM of the residual.

    The rounding error of |Y|² - |fit|² is subtracted, or noise-free frames would stop too early.
    """
    return share * (residual - 16 * torch.finfo(energy.dtype).eps * energy).clamp_min(0)


def has_settled(change: Tensor, allowed: Tensor | float, total: Tensor) -> Tensor:
    """The stopping rule: the fit changed by no more than `allowed`, plus the rounding error.

    All three are energies (B,), and `total` is the data's. `change` must be computed from the
    difference of two iterates, never from that of two residuals, which cancels at high SNR. A NaN
    stops at once.
    """
    rounding = (8 * torch.finfo(total.dtype).eps) ** 2
    return ~(change > allowed + rounding * total)


def frames_of(tensors: Data, rows: Tensor) -> Data:
    """The chosen frames of a named tuple of tensors."""
    return type(tensors)(*_rows(tensors, rows))


def _rows(tensors: tuple, rows: Tensor) -> list[Any]:
    return [
        frames_of(each, rows)
        if isinstance(each, tuple)
        else None
        if each is None
        else each.index_select(0, rows)
        for each in tensors
    ]


def _joined(parts: tuple) -> Any:
    if isinstance(parts[0], tuple):
        return type(parts[0])(*map(_joined, zip(*parts, strict=True)))
    return None if any(part is None for part in parts) else torch.cat(parts)
