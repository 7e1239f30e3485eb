"""The axis rule: the documented order if it fits, else the one order that fits, else an error."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from ntfas_torch.errors import InputError
from ntfas_torch.io.containers.variable import Variable, check_size, complex_type
from ntfas_torch.io.layout import (
    FRAMES,
    Fit,
    FrameAxis,
    Layout,
    Order,
    Role,
    layouts_of,
    parse_order,
)
from ntfas_torch.io.reader import ArrayFile

_SIZE_ORDER = (FRAMES, "K", "N", "M", "Nr", "I", "P", "T", "R")
_MOST_NAMED = 6


class AmbiguousAxesError(InputError):
    """The shapes can be read in more than one way."""


@dataclass(frozen=True)
class Stored:
    """A variable of the file, and the array that it is taken for."""

    role: Role
    variable: Variable
    optional: bool = False  # if it fits in no way, it is an unrelated variable of the same name
    accepts: Callable[[Layout], bool] | None = None  # judges a layout by the array's content


@dataclass(frozen=True)
class Reading:
    """A layout for each array that is used, all in agreement on the sizes."""

    layouts: Mapping[str, Layout]
    sizes: Mapping[str, int]


@dataclass(frozen=True)
class Arrays:
    """The arrays of an open file, under the reading that the rule chose."""

    file: ArrayFile
    variables: Mapping[str, Variable]
    reading: Reading
    lines: Sequence[str]  # what was found and how it was read
    given: Mapping[str, Order] = field(default_factory=dict)  # the orders that the user gave

    def __contains__(self, letter: str) -> bool:
        return letter in self.reading.layouts

    def load(self, letter: str, dtype: DTypeLike | None = np.complex128) -> np.ndarray:
        """The array in its documented order, with shared values repeated for each frame.

        A `dtype` of None stands for complex numbers in the file's own precision.
        """
        layout, variable = self.reading.layouts[letter], self.variables[letter]
        values = layout.arrange(self.file.load(variable))
        if layout.role.frames:
            shape = (self.reading.sizes.get(FRAMES, 1), *values.shape[1:])
            check_size(f"{variable.name} in {self.file.path}, once for each frame,", shape)
            values = np.broadcast_to(values, shape)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array(values, dtype or complex_type(values), order="C")

    def describe(self, *notes: str, **sizes: int) -> str:
        """The reading as text, with the caller's `notes` and further `sizes`."""
        heading = (
            f"{self.file.path} ({self.file.format}): {_sizes({**self.reading.sizes, **sizes})}"
        )
        return "\n  ".join([heading, *self.lines, *notes])


def read_axes(
    file: ArrayFile,
    stored: Sequence[Stored],
    axes: str | None,
    roles: Sequence[Role],
    possible: Callable[[Reading], bool] = lambda _: True,
) -> Arrays:
    """Decide how the axes of the `stored` arrays are read, from their headers.

    `axes` is the user's option, and may speak of any of `roles`. `possible` holds the conditions
    other than equal sizes.
    """
    option = f"{file.prefix}axes"
    given, frame_axis = _parse_option(axes, option, roles)
    choices = {}
    for array in stored:
        role, shape = array.role, array.variable.shape
        if not array.optional:
            file.check(array.variable)
        order = given.get(role.letter)
        choices[role.letter] = layouts_of(role, shape, order, frame_axis, array.accepts)

    readings = list(filter(possible, _combine(stored, choices, Reading({}, {}))))
    # Any matrix could be a stack of vectors. That is believed only if nothing else fits.
    readings = [found for found in readings if not _invents_frames(found, stored)] or readings
    if not readings:
        misshapen = [a for a in stored if not a.optional and not choices[a.role.letter]]
        raise InputError(_misfit(file, misshapen or stored, axes))
    best = _nearest(readings, stored)
    if len(best) > 1:
        raise AmbiguousAxesError(_ambiguity(file, stored, best, given, frame_axis))

    lines = [describe_array(array, best[0], choices[array.role.letter], option) for array in stored]
    variables = {array.role.letter: array.variable for array in stored}
    return Arrays(file, variables, best[0], lines, given)


def _parse_option(
    axes: str | None, option: str, roles: Sequence[Role]
) -> tuple[dict[str, Order], FrameAxis | None]:
    given: dict[str, Order] = {}
    frame_axis: FrameAxis | None = None
    for word in re.findall(r"[^\s+,]+", str(axes or "")):
        order = parse_order(word)
        meant = [role.letter for role in roles if role.is_meant_by(order)]
        if word.lower() in ("first", "last") and frame_axis is None:
            frame_axis = "first" if word.lower() == "first" else "last"
        elif (
            meant
            and meant[0] not in given
            and FRAMES not in order[1:-1]
            and order.count(FRAMES) < 2
        ):
            given[meant[0]] = order
        else:
            known = ", ".join(f"{role.orders[0]} for {role.letter}" for role in roles)
            raise InputError(
                f"Cannot follow {word!r} in {option}={axes}. List an array's axes once, as they "
                f"are stored, by reordering {known}. Join several lists with +. An axis of frames "
                "or realisations is F, at either end; the word first or last places it in all."
            )
    return given, frame_axis


def _combine(
    stored: Sequence[Stored], choices: Mapping[str, list[Layout]], so_far: Reading
) -> Iterator[Reading]:
    """Every way to extend `so_far` by the arrays `stored`."""
    if not stored:
        yield so_far
        return
    letter = stored[0].role.letter
    fitting = [layout for layout in choices[letter] if layout.agrees_with(so_far.sizes)]
    for layout in fitting:
        # A layout loses to a nearer one of the same sizes whatever follows. Dropping it now keeps
        # a file whose sizes are all equal from having a million readings.
        if not any(
            other.fit < layout.fit
            and (other.sizes, other.frame_axis) == (layout.sizes, layout.frame_axis)
            for other in fitting
        ):
            extended = Reading({**so_far.layouts, letter: layout}, {**so_far.sizes, **layout.sizes})
            yield from _combine(stored[1:], choices, extended)
    if stored[0].optional:
        yield from _combine(stored[1:], choices, so_far)


def _invents_frames(reading: Reading, stored: Sequence[Stored]) -> bool:
    used = [array for array in stored if array.role.letter in reading.layouts]
    has_extra_axis = any(len(array.variable.shape) > len(array.role.axes) for array in used)
    return reading.sizes.get(FRAMES, 1) > 1 and not has_extra_axis


def _nearest(readings: list[Reading], stored: Sequence[Stored]) -> list[Reading]:
    """The readings that no other beats for one array without losing for another."""

    def distance(reading: Reading) -> tuple[float, ...]:
        framed = [layout for layout in reading.layouts.values() if FRAMES in layout.long_axes]
        fits = {letter: int(layout.fit) for letter, layout in reading.layouts.items()}
        for layout in framed:
            # Frames at the other end than in the main array are as unusual as a permutation.
            if layout.frame_axis != framed[0].frame_axis:
                fits[layout.role.letter] += Fit.PERMUTED
        return tuple(fits.get(array.role.letter, np.inf) for array in stored)

    unbeaten: list[tuple[float, ...]] = []
    for candidate in sorted(set(map(distance, readings))):  # a winner sorts before its losers
        if not any(all(np.less_equal(winner, candidate)) for winner in unbeaten):
            unbeaten.append(candidate)
    return [reading for reading in readings if distance(reading) in unbeaten]


def _sizes(sizes: Mapping[str, int]) -> str:
    return ", ".join(f"{axis}={sizes[axis]}" for axis in _SIZE_ORDER if axis in sizes)


def describe_array(array: Stored, reading: Reading, choices: list[Layout], option: str) -> str:
    """How one array was read, and any other of `choices` that would fit."""
    role, variable = array.role, array.variable
    layout = reading.layouts.get(role.letter)
    if layout is None:
        return f"{variable} is not used: it does not fit as {role.letter} ({', '.join(role.axes)})"
    line = f"{variable} read as {role.letter} {layout}"
    for other in choices:
        if other != layout and other.agrees_with(reading.sizes):
            return f"{line}; {other} would fit too, with {option}={''.join(other.order)}"
    return line


def _misfit(file: ArrayFile, stored: Sequence[Stored], axes: str | None) -> str:
    shapes = "; ".join(
        f"{array.variable} should be ({', '.join(array.role.axes)})" for array in stored
    )
    if axes:
        return (
            f"The shapes in {file.path} do not fit {file.prefix}axes={axes}: {shapes}, in some "
            f"order. Correct {file.prefix}axes, or leave it out."
        )
    return (
        f"The shapes in {file.path} do not fit each other in any order of their axes: {shapes}. "
        f"Correct the array that is off, or pick another variable with {file.prefix}names."
        f"{stored[0].role.letter}=NAME and the like."
    )


def _ambiguity(
    file: ArrayFile,
    stored: Sequence[Stored],
    readings: list[Reading],
    given: Mapping[str, Order],
    frame_axis: FrameAxis | None,
) -> str:
    disputed = [
        array
        for array in stored
        if len({reading.layouts.get(array.role.letter) for reading in readings}) > 1
    ]
    lines = [f"The shapes in {file.path} can be read in {len(readings)} ways. Say which:"]
    for reading in readings[:_MOST_NAMED]:
        layouts = {
            array.variable: reading.layouts[array.role.letter]
            for array in disputed
            if array.role.letter in reading.layouts
        }
        orders = {**given, **{layout.role.letter: layout.order for layout in layouts.values()}}
        option = "+".join(filter(None, [frame_axis, *map("".join, orders.values())]))
        meaning = ", ".join(f"{variable} as {layout}" for variable, layout in layouts.items())
        lines.append(f"{file.prefix}axes={option} reads {meaning}, so {_sizes(reading.sizes)}")
    return "\n  ".join(lines)
