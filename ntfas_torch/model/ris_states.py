"""Surfaces whose elements take only a few reflection coefficients."""

import re
from typing import Any

import numpy as np
from torch import Tensor

from ntfas_torch.errors import InputError, OptionError

MOST_STATES = 1024
_LARGEST_GAIN_DB = 1.0
"""A passive element cannot amplify. This much is allowed for the error of a measurement."""
_TOLERANCE = 2e-3
"""Relative to the strongest state. It admits coefficients that were saved with three decimals."""


def named_states(name: str) -> np.ndarray | None:
    """The 2^b evenly spaced phases of "1bit", "2bit", ..., or None for any other text."""
    match = re.fullmatch(r"\s*(\d{1,2})[\s_-]?bits?\s*", name.lower())
    if match is None:
        return None
    count = 2 ** int(match[1])
    if not 2 <= count <= MOST_STATES:
        most = MOST_STATES.bit_length() - 1
        raise OptionError(f"hardware.ris_states takes 1bit to {most}bit, not {name!r}.")
    return np.exp(2j * np.pi * np.arange(count) / count).round(15) + 0.0


def checked_states(value: Any) -> np.ndarray:
    """The distinct coefficients (S,) of a name such as "2bit", or of a list of numbers."""
    if isinstance(value, str) and (named := named_states(value)) is not None:
        return named
    try:
        states = np.array(value.tolist() if isinstance(value, Tensor) else value, complex).squeeze()
    except (TypeError, ValueError):
        states = np.empty(0, complex)
    if states.ndim != 1 or not 2 <= len(np.unique(states)) <= MOST_STATES:
        raise OptionError(
            f"hardware.ris_states must be 1bit, 2bit, 3bit, or 2 to {MOST_STATES} different "
            "reflection coefficients, as in [1,-1] or [0.9,0.8j,-0.7]."
        )
    if not np.isfinite(states).all():
        raise OptionError("hardware.ris_states holds NaN or infinity. Give finite coefficients.")
    if (largest := np.abs(states).max()) > 10 ** (_LARGEST_GAIN_DB / 20):
        raise OptionError(
            f"hardware.ris_states holds a state of magnitude {largest:.4g}, but an element "
            "reflects at most 1. Give complex reflection coefficients, not phases: 0 and 180 "
            "degrees are [1,-1]."
        )
    return states[np.sort(np.unique(states, return_index=True)[1])]


def nearest_states(values: np.ndarray, states: np.ndarray) -> np.ndarray:
    """For each value of a matrix, the state that lies nearest: the first, where several do."""
    return states[np.stack([first_best(-np.abs(row[:, None] - states)) for row in values])]


def first_best(scores: np.ndarray) -> np.ndarray:
    """Argmax over the last axis, for scores near 1 in size, where near ties go to the first."""
    return (scores >= scores.max(-1, keepdims=True) - 1e-9).argmax(-1)


def check_on_states(phases: np.ndarray, ris_states: Any) -> None:
    """Raise `InputError` unless a surface with these states can take all of Theta (P, Nr)."""
    if ris_states is None:
        return
    states = checked_states(ris_states)
    nearest = nearest_states(phases, states)
    off = np.argwhere(np.abs(phases - nearest) > _TOLERANCE * np.abs(states).max())
    if len(off):
        slot, element = off[0]
        raise InputError(
            f"{len(off)} of the {phases.size} entries of Theta are not among the surface's "
            f"{len(states)} states. The first, in slot {slot} and element {element} (counted from "
            f"0), is {phases[slot, element]:.4f}, and the nearest state is "
            f"{nearest[slot, element]:.4f}. Give a Theta made of the states, or leave out either "
            "the schedule or hardware.ris_states."
        )
