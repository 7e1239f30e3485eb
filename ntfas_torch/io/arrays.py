"""The arrays of a file once their axes are decided: loading them, and saying how they were read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from ntfas_torch.errors import InputError
from ntfas_torch.io.containers.variable import Variable, check_size, complex_type
from ntfas_torch.io.layout import FRAME_AXES, FRAMES, PARTS, Layout, Order, Role, count_frames
from ntfas_torch.io.reader import ArrayFile

_SIZE_ORDER = (FRAMES, "K", "N", "M", "Nr", "I", "P", "T", "R")


@dataclass(frozen=True)
class Stored:
    """A variable of the file, and the array that it is taken for."""

    role: Role
    variable: Variable
    optional: bool = False  # if it fits in no way, it is an unrelated variable of the same name
    accepts: Callable[[Layout], bool] | None = None  # tests a layout against the array's values


@dataclass(frozen=True)
class Reading:
    """A layout for each array that is used, all in agreement on the sizes."""

    layouts: Mapping[str, Layout]
    sizes: Mapping[str, int]


@dataclass(frozen=True)
class Arrays:
    """The arrays of an open file, with the order of their axes decided."""

    file: ArrayFile
    variables: Mapping[str, Variable]
    reading: Reading
    lines: Mapping[str, str]  # by letter: what was found and how it was read
    given: Mapping[str, Order] = field(default_factory=dict)  # the orders that the user gave

    def __contains__(self, letter: str) -> bool:
        return letter in self.reading.layouts

    @property
    def sizes(self) -> dict[str, int]:
        """By letter. F counts the frames on all their axes."""
        sizes = dict(self.reading.sizes)
        if any(layout.role.frames for layout in self.reading.layouts.values()):
            sizes[FRAMES] = count_frames(sizes)
        return sizes

    def load(self, letter: str, dtype: DTypeLike | None = np.complex128) -> np.ndarray:
        """The array in its documented order, with shared values repeated for each frame.

        A `dtype` of None stands for complex numbers in the file's own precision.
        """
        layout, variable = self.reading.layouts[letter], self.variables[letter]
        what, values = f"{variable.name} in {variable.path}", self.file.load(variable)
        if PARTS in layout.order and np.iscomplexobj(values):
            raise InputError(f"{what} mixes real and complex cells. Make them all complex.")
        values = layout.arrange(values)
        if layout.role.frames:
            own = values.shape[-len(layout.role.axes) :]
            frames = [self.reading.sizes.get(axis, 1) for axis in FRAME_AXES]
            shape = (count_frames(self.reading.sizes), *own)
            check_size(f"{what}, once for each frame,", shape)
            if values.ndim == len(shape):
                values = values[:, None, None]
            values = np.broadcast_to(values, (*frames, *own)).reshape(shape)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array(values, dtype or complex_type(values), order="C")

    def describe(self, *notes: str, **sizes: int) -> str:
        """The reading as text, with the caller's `notes` and further `sizes`."""
        heading = f"{self.file.path} ({self.file.format}): {list_sizes(self.sizes | sizes)}"
        return "\n  ".join(filter(None, [heading, *self.lines.values(), *notes]))


def list_sizes(sizes: Mapping[str, int]) -> str:
    return ", ".join(f"{axis}={sizes[axis]}" for axis in _SIZE_ORDER if axis in sizes)


def describe_array(array: Stored, reading: Reading, choices: list[Layout], option: str) -> str:
    """How one array was read, and any other of `choices` that would fit."""
    role, variable = array.role, array.variable
    layout = reading.layouts.get(role.letter)
    if layout is None:
        return f"{variable} is not used: it does not fit as {role.letter} ({', '.join(role.axes)})"
    line = f"{variable} read as {role.letter} {layout}"
    if PARTS in layout.order:
        line += ", where 2 holds the real and the imaginary part"
    if role.meaning:
        line += f": {role.meaning}"
    for other in choices:
        if other != layout and other.agrees_with(reading.sizes):
            return f"{line}; {other} would fit too, with {option}={''.join(other.order)}"
    return line
