"""Optional arrays, such as D. They are read last, and never change how the others are read."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.arrays import Arrays, Reading, Stored, describe_array, list_sizes
from ntfas_torch.io.layout import (
    FRAME_AXES,
    FRAMES,
    PARTS,
    Layout,
    Role,
    layouts_in_parts,
    layouts_of,
)


class Extra(NamedTuple):
    """What a file holds of an optional array. Both fields are empty if it has none."""

    values: np.ndarray | None = None  # (F, ...) complex128
    note: str = ""  # how it was read, or why it was not


def read_extra(arrays: Arrays, role: Role, *, transposed: bool = False, **sizes: int) -> Extra:
    """The array beside the main one that fits the reading and further `sizes`.

    One that does not fit is an error only if the user named it. `transposed` says how a square
    matrix is stored.
    """
    file, letter = arrays.file, role.letter
    known = {**dict.fromkeys(FRAME_AXES, 1), **arrays.reading.sizes, **sizes}
    try:
        variable = file.find(letter, beside_main=True)
        if variable is None:
            return Extra()
        stored = Stored(role, variable)
        if not (choices := _fitting(arrays, stored, known, transposed)):
            wanted = {FRAMES: arrays.sizes[FRAMES]} | {a: known[a] for a in role.axes if a in known}
            raise InputError(
                f"{variable} is not used: it does not fit as {letter} ({', '.join(role.axes)}) "
                f"with {list_sizes(wanted)}."
            )
        reading = Reading({letter: choices[0]}, known)
        values = replace(arrays, variables={letter: variable}, reading=reading).load(letter)
    except InputError as error:
        if letter in file.mapped:
            raise InputError(f"{error} Correct it, or {file.prefix}names.{letter}.") from error
        return Extra(note=str(error))
    return Extra(values, describe_array(stored, reading, choices, f"{file.prefix}axes"))


def _fitting(
    arrays: Arrays, stored: Stored, sizes: dict[str, int], transposed: bool
) -> list[Layout]:
    """The layouts that agree with `sizes`, the likeliest first."""
    role, variable, given = stored.role, stored.variable, arrays.given.get(stored.role.letter)
    others = [layout for layout in arrays.reading.layouts.values() if layout.role.frames]
    layouts = [*layouts_of(role, variable.shape, given), *layouts_in_parts(role, variable, given)]
    if given is None:
        for other in others:  # its further axes are likely to stand where the others' do
            for axes in (role.axes, role.axes[::-1]):
                layouts += layouts_of(role, variable.shape, other.around(axes))
    fitting = {
        layout.long_axes: layout
        for layout in reversed(layouts)
        if layout.agrees_with(sizes) and (variable.is_real or PARTS not in layout.order)
    }
    ends = [other.frame_axis for other in others if FRAMES in other.long_axes]

    def distance(layout: Layout) -> tuple[bool, bool, int]:
        at_other_end = FRAMES in layout.long_axes and layout.frame_axis != ends[0]
        return at_other_end, layout.is_transposed != transposed, layouts.index(layout)

    return sorted(fitting.values(), key=distance)
