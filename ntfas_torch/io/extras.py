"""Arrays that are fitted once the others are read, and so have no say in how those are."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.axes import Arrays, Reading, Stored, describe_array
from ntfas_torch.io.layout import FRAMES, Layout, Role, layouts_of


class Extra(NamedTuple):
    """What a file holds of an optional array. Both fields are empty if it has none."""

    values: np.ndarray | None = None  # (F, ...) complex128
    note: str = ""  # how it was read, or why it was not


def read_extra(arrays: Arrays, role: Role, *, transposed: bool = False, **sizes: int) -> Extra:
    """The array beside the main one that fits the reading and further `sizes`.

    An unfit one is an error only if the user named it. `transposed` settles a square matrix.
    """
    try:
        variable = arrays.file.find(role.letter, beside_main=True)
        if variable is None:
            return Extra()
        stored = Stored(role, variable)
        known = {FRAMES: 1, **arrays.reading.sizes, **sizes}
        choices = _fitting(arrays, stored, known, transposed)
        reading = Reading({role.letter: choices[0]}, known)
        values = replace(arrays, variables={role.letter: variable}, reading=reading).load(
            role.letter
        )
    except InputError as error:
        if role.letter in arrays.file.mapped:
            raise
        return Extra(note=f"{role.letter} is not used. {error}")
    return Extra(values, describe_array(stored, reading, choices, f"{arrays.file.prefix}axes"))


def _fitting(
    arrays: Arrays, stored: Stored, sizes: dict[str, int], transposed: bool
) -> list[Layout]:
    """The layouts that agree with `sizes`, the likeliest first."""
    role, variable = stored.role, stored.variable
    layouts = layouts_of(role, variable.shape, arrays.given.get(role.letter))
    fitting = [layout for layout in layouts if layout.agrees_with(sizes)]
    if not fitting:
        lengths = ", ".join(f"{axis}={sizes[axis]}" for axis in role.axes if axis in sizes)
        raise InputError(
            f"{variable} in {arrays.file.path} does not fit as {role.letter} "
            f"({', '.join(role.axes)}) with {lengths} and F={sizes[FRAMES]}."
        )
    ends = [x.frame_axis for x in arrays.reading.layouts.values() if FRAMES in x.long_axes]

    def distance(layout: Layout) -> tuple[bool, bool]:
        at_other_end = FRAMES in layout.long_axes and layout.frame_axis != ends[0]
        return at_other_end, layout.is_transposed != transposed

    return sorted(fitting, key=distance)
