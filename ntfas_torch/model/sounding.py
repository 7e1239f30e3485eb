"""The RIS phases Theta with which a frame sounds the surface."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import count, islice
from typing import Any

import numpy as np

from ntfas_torch.model.ris_states import checked_states, first_best, nearest_states

_FREE_STATES = "4bit"
"""The states among which the search chooses if the surface can take any phase."""
_RIDGE = 0.2
"""Relative to a column's energy. It stands for the gain from fitting H and G, not the cascade."""
_MOST_STARTS = 64
_MOST_SWEEPS = 12
_WORK = 2**26
"""The limit on starts x sweeps x P x Nr², to which the time is proportional: a few seconds."""


def design_phases(
    slots: int, elements: int, *, direct_link: bool = False, ris_states: Any = None
) -> np.ndarray:
    """Theta (P, Nr), the same on every machine.

    If any phase is allowed, Theta has DFT columns where there are enough slots, and seeded random
    phases otherwise. With a direct link, the DFT's constant column is left out, since it could
    not be told from D. With `ris_states`, or with a direct link and P <= Nr, a search finds it.
    """
    if ris_states is None and slots >= elements + direct_link:
        return _dft(slots, range(direct_link, elements + direct_link))
    if ris_states is None and not direct_link:
        return np.exp(2j * np.pi * np.random.default_rng(0).random((slots, elements)))
    states = checked_states(_FREE_STATES if ris_states is None else ris_states)
    return _searched_phases(slots, elements, direct_link, tuple(states)).copy()


def _dft(slots: int, columns: range) -> np.ndarray:
    exponents = np.outer(np.arange(slots, dtype=np.int64), columns) % slots
    return np.exp(-2j * np.pi * exponents / slots)


@lru_cache(maxsize=16)
def _searched_phases(
    slots: int, elements: int, direct_link: bool, listed: tuple[complex, ...]
) -> np.ndarray:
    """Coordinate descent on trace((Theta^H Theta + ridge)^-1), from the best of several starts.

    A direct link is one more column, of ones, that stays as it is and whose error does not count.
    """
    states, scale = np.array(listed), max(map(abs, listed))
    # Only the differences between the states carry information, and they may be small.
    ridge = _RIDGE * slots * (np.abs(states[:, None] - states).max() / scale / 2) ** 2
    affordable = _WORK // (slots * elements * max(elements, 8 * len(states)))
    kept = min(max(affordable // 32, 1), _MOST_STARTS)
    starts = np.stack([*islice(_starts(slots, elements, direct_link, states / scale), kept + 4)])
    costs = _costs(starts, direct_link, ridge)
    phases = starts[np.argsort((costs / costs.min()).round(7), kind="stable")[:kept]]
    phases = np.concatenate([phases, np.ones((kept, slots, int(direct_link)))], -1)
    for _ in range(min(affordable, _MOST_SWEEPS)):
        if not _sweep(phases, elements, states / scale, ridge):
            break
    costs = _costs(phases[..., :elements], direct_link, ridge)
    return nearest_states(scale * phases[first_best(-costs / costs.min()), :, :elements], states)


def _starts(
    slots: int, elements: int, direct_link: bool, states: np.ndarray
) -> Iterator[np.ndarray]:
    """The starts of the search: Hadamard matrices, then a rounded DFT, then random matrices.

    The Hadamard matrices use the two states that are farthest apart. They are needed because, on
    a large surface, the descent from a random start ends far from orthogonal columns.
    """
    rng, columns = np.random.default_rng(0), elements + direct_link
    apart = first_best(np.abs(states[:, None] - states).ravel())
    pair = states[list(divmod(apart, len(states)))]
    for orders in (count(max(slots, columns)), range(slots - 1, columns - 1, -1)):
        signs = next((found for found in map(_hadamard, orders) if found is not None), None)
        if signs is not None:
            rows = np.resize(rng.permutation(len(signs)), slots)
            yield np.where(signs[rows, direct_link:columns] > 0, *pair)
    if slots >= columns:
        yield nearest_states(
            _dft(slots, range(direct_link, columns)) * np.exp(0.25j * np.pi), states
        )
    while True:
        yield nearest_states(np.exp(2j * np.pi * rng.random((slots, elements))), states)


def _hadamard(order: int) -> np.ndarray | None:
    """A Hadamard matrix with a constant first column, if Paley's or Sylvester's rule gives one."""
    prime = order - 1
    if order == 1:
        return np.ones((1, 1), np.int8)
    if order % 4 == 0 and all(prime % factor for factor in range(2, math.isqrt(prime) + 1)):
        index, row = np.arange(prime, dtype=np.int64), np.full(prime, -1, np.int8)
        row[index[1:] ** 2 % prime] = 1
        circulant = np.stack([np.roll(row, shift) for shift in range(prime)])
        return np.pad(circulant, (1, 0), constant_values=1)
    half = None if order % 2 else _hadamard(order // 2)
    return None if half is None else np.block([[half, half], [half, -half]])


def _costs(phases: np.ndarray, direct_link: bool, ridge: float) -> np.ndarray:
    """The trace (S,) for candidates (S, P, Nr), raised where two elements are nearly alike.

    The ridge hides such a pair from the trace, yet nothing could tell the two apart.
    """
    phases = phases - direct_link * phases.mean(1, keepdims=True)
    gram, eye = phases.conj().swapaxes(1, 2) @ phases, np.eye(phases.shape[-1])
    power = np.einsum("srr->sr", gram).real
    likeness = (np.abs(gram) ** 2 + 1e-9) / (power[:, None] * power[..., None] + 1e-9)
    closest = (likeness * (1 - eye)).max((1, 2)).clip(0, 0.999)
    trace = np.einsum("srr->s", np.linalg.inv(gram + ridge * eye)).real
    return trace * (1 + 0.03 / (1 - closest))


def _sweep(phases: np.ndarray, elements: int, states: np.ndarray, ridge: float) -> bool:
    """Improve each slot of all starts (S, P, columns) in place. True if anything changed.

    With B the inverse without that slot, and Q = B W B for the W that picks the elements, a row x
    lowers the trace by x Q x^H / (1 + x B x^H).
    """
    before, counted = phases.copy(), np.arange(phases.shape[-1]) < elements
    loading = ridge * np.where(counted, 1, 1e-3)  # a single slot would leave the ones no energy
    inverse = np.linalg.inv(phases.conj().swapaxes(1, 2) @ phases + np.diag(loading))
    forms = np.stack([inverse, (inverse * counted) @ inverse])
    for row in phases.swapaxes(0, 1):
        _add_row(forms, row, counted, -1)
        _improve_row(forms, row, elements, states)
        _add_row(forms, row, counted, 1)
    return bool((phases != before).any())


def _add_row(forms: np.ndarray, row: np.ndarray, counted: np.ndarray, sign: int) -> None:
    """Update B and Q (2, S, columns, columns) when a row is added or removed (Sherman-Morrison)."""
    u, v = forms @ row.conj()[..., None]
    step = sign * u / (1 + sign * (row[:, None] @ u).real)
    v = v - step * (np.abs(u[:, counted]) ** 2).sum(1, keepdims=True) / 2
    forms[0] -= step * u.conj().swapaxes(1, 2)
    forms[1] -= np.concatenate([step, v], 2) @ np.concatenate([v, step], 2).conj().swapaxes(1, 2)


def _improve_row(forms: np.ndarray, row: np.ndarray, elements: int, states: np.ndarray) -> None:
    """In each start's row (S, columns), change the entry that helps most, until none helps."""
    every = np.arange(len(row))
    diagonals = np.einsum("fsrr->fsr", forms).real[..., :elements, None]
    slopes = (forms @ row.conj()[..., None])[..., 0]
    for _ in range(elements):
        values = (row * slopes).real.sum(-1)[..., None, None]
        steps = states - row[:, :elements, None]
        changes = 2 * (steps * slopes[..., :elements, None]).real + np.abs(steps) ** 2 * diagonals
        ratios = (values[1] + changes[1]) / (1 + values[0] + changes[0]) * (1 + values[0])
        gains = (ratios / values[1].clip(1e-12)).reshape(len(row), -1)
        helps = gains.max(1) > 1 + 1e-6
        if not helps.any():
            return
        element, state = np.divmod(first_best(gains), len(states))
        step = helps * steps[every, element, state]
        slopes += forms.swapaxes(2, 3)[:, every, element] * step.conj()[:, None]
        row[every[helps], element[helps]] = states[state[helps]]
