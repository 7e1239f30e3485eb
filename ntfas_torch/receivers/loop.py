"""Iteration in which every frame stops by its own rule."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ntfas_torch.linalg import positive

State = TypeVar("State", bound=tuple)
Data = TypeVar("Data", bound=tuple)

_COMPACT_BELOW = 0.5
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

    `data` and `state` are named tuples of tensors whose first axis is the frame's. A frame's
    result is its state when `done` (B,) first holds, so the rest of the batch has no say in it.
    Without `stop_early` there are exactly `most` steps, and the host never waits for the device.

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
    places, *columns = (torch.cat(column) for column in zip(*finished, strict=True))
    steps, done, *fields = _rows(tuple(columns), places.argsort())
    return type(state)(*fields), steps, done


def change_to_come(change: Tensor, previous: Tensor) -> Tensor:
    """What further steps would add up to (B,), if each shrank as this one has.

    Two changes are weak evidence, so the result stays between a quarter of `change` and all of it.
    """
    return change * (change / positive(previous - change)).clamp(0.25, 1)


def has_settled(change: Tensor, residual: Tensor, total: Tensor, tolerance: float) -> Tensor:
    """The stopping rule: the fit moved by at most `tolerance` times the squared residual.

    All three are energies (B,). `change` must be computed from the difference of two iterates,
    never from that of two residuals, which cancels at high SNR. A noise-free frame stops where
    the change is rounding relative to `total`, the data's energy. A NaN stops at once.
    """
    rounding = (8 * torch.finfo(total.dtype).eps) ** 2
    return ~(change > tolerance * residual + rounding * total)


def frames_of(tensors: Data, rows: Tensor) -> Data:
    """The chosen frames of a named tuple of tensors."""
    return type(tensors)(*_rows(tensors, rows))


def _rows(tensors: tuple, rows: Tensor) -> list[Tensor]:
    return [tensor.index_select(0, rows) for tensor in tensors]
