"""Deciding the order of the axes: the documented one if it fits, else the only one that fits."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from ntfas_torch.io.arrays import Arrays, Reading, Stored, describe_array
from ntfas_torch.io.axes_option import parse_axes, spell_axes
from ntfas_torch.io.layout import (
    FRAMES,
    PARTS,
    AxisMatch,
    FrameAxis,
    Layout,
    Order,
    Role,
    layouts_in_parts,
    layouts_of,
)
from ntfas_torch.io.reader import ArrayFile, ChoiceError

_MOST_USERS = 16  # more are taken as the realisations of one user, where both would fit


class AmbiguousAxesError(ChoiceError):
    """The shapes can be read in more than one way."""


def read_axes(
    file: ArrayFile,
    stored: Sequence[Stored],
    axes: str | None,
    roles: Sequence[Role],
    possible: Callable[[Reading], bool] = lambda _: True,
) -> Arrays:
    """Decide how the axes of the `stored` arrays are read, from their headers.

    `axes` is the user's option, and may give the order of any of `roles`. `possible` tests a
    reading for conditions other than equal sizes, such as R <= T.
    """
    option = f"{file.prefix}axes"
    given, frame_axis = parse_axes(axes, option, roles)
    for array in stored:
        if not array.optional:
            file.check(array.variable)
    for with_parts in (False, True):  # look for real and imaginary parts only if nothing else fits
        choices = {
            array.role.letter: _layouts(array, given.get(array.role.letter), frame_axis, with_parts)
            for array in stored
        }
        if readings := list(filter(possible, _combine(stored, choices, Reading({}, {})))):
            break
    else:
        misshapen = [a for a in stored if not a.optional and not choices[a.role.letter]]
        raise ChoiceError(_misfit(file, misshapen or stored, axes))
    # Any matrix could be read as a stack of vectors. That is done only if nothing else fits.
    spelled = {} if frame_axis else given
    readings = [one for one in readings if not _invents_frames(one, stored, spelled)] or readings
    best = _nearest(readings, stored)
    if len(best) > 1:
        raise _ambiguity(file, stored, best, given, frame_axis)

    variables = {array.role.letter: array.variable for array in stored}
    lines = {
        array.role.letter: describe_array(array, best[0], choices[array.role.letter], option)
        for array in stored
    }
    return Arrays(file, variables, best[0], lines, given)


def _layouts(
    array: Stored, order: Order | None, frame_axis: FrameAxis | None, with_parts: bool
) -> list[Layout]:
    role, variable = array.role, array.variable
    if order and PARTS in order and not variable.is_real:
        return []
    layouts = layouts_of(role, variable.shape, order, frame_axis, array.accepts)
    if with_parts and (in_parts := layouts_in_parts(role, variable, order, frame_axis)):
        return [*in_parts, *(one for one in layouts if one.long_axes[-1] != FRAMES)]
    return layouts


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
        # Skip a layout if one with the same sizes is nearer to the documented order. Otherwise a
        # file whose sizes are all equal would have a million readings.
        if not any(
            other.fit < layout.fit
            and (other.sizes, other.frame_axis) == (layout.sizes, layout.frame_axis)
            for other in fitting
        ):
            extended = Reading({**so_far.layouts, letter: layout}, {**so_far.sizes, **layout.sizes})
            yield from _combine(stored[1:], choices, extended)
    if stored[0].optional:
        yield from _combine(stored[1:], choices, so_far)


def _invents_frames(reading: Reading, stored: Sequence[Stored], given: Mapping[str, Order]) -> bool:
    """Whether the reading has several frames, although no array has an axis to spare for them."""
    frames = reading.sizes.get(FRAMES, 1)
    is_one_user = reading.sizes.get("K") == 1 and frames > _MOST_USERS

    def has_spare_axis(array: Stored, layout: Layout) -> bool:
        shape, order = array.variable.shape, given.get(array.role.letter)
        needed = len(array.role.axes) + (PARTS in layout.order)
        if order is None or (layout.fit == AxisMatch.DOCUMENTED and is_one_user):
            return len(shape) > needed
        # The axes that the user names are the long ones: with KNr, (4, 1, 16) has four users.
        return FRAMES in order or len(layout.long_axes) > len({*order, *layout.order} - {FRAMES})

    layouts = ((array, reading.layouts.get(array.role.letter)) for array in stored)
    return frames > 1 and not any(has_spare_axis(a, layout) for a, layout in layouts if layout)


def _nearest(readings: list[Reading], stored: Sequence[Stored]) -> list[Reading]:
    """Drop each reading for which another is nearer to the documented order in every array."""

    def distance(reading: Reading) -> tuple[float, ...]:
        framed = [layout for layout in reading.layouts.values() if FRAMES in layout.long_axes]
        fits = {letter: int(layout.fit) for letter, layout in reading.layouts.items()}
        for layout in framed:
            # Frames first in one array and last in another count like a permuted order.
            if layout.frame_axis != framed[0].frame_axis:
                fits[layout.role.letter] += AxisMatch.PERMUTED
        return tuple(fits.get(array.role.letter, np.inf) for array in stored)

    unbeaten: list[tuple[float, ...]] = []
    for candidate in sorted(
        set(map(distance, readings))
    ):  # a nearer reading sorts before the others
        if not any(all(np.less_equal(winner, candidate)) for winner in unbeaten):
            unbeaten.append(candidate)
    return [reading for reading in readings if distance(reading) in unbeaten]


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
        f"Correct the array of the wrong size, or pick another one with {file.prefix}names."
        f"{stored[0].role.letter}=NAME and the like."
    )


def _ambiguity(
    file: ArrayFile,
    stored: Sequence[Stored],
    readings: list[Reading],
    given: Mapping[str, Order],
    frame_axis: FrameAxis | None,
) -> AmbiguousAxesError:
    disputed = [
        array
        for array in stored
        if len({reading.layouts.get(array.role.letter) for reading in readings}) > 1
    ]
    choices = []
    for reading in readings:
        letters = [array.role.letter for array in disputed if array.role.letter in reading.layouts]
        orders = {**given, **{letter: reading.layouts[letter].order for letter in letters}}
        choices.append({f"{file.prefix}axes": spell_axes(orders.values(), frame_axis)})
    return AmbiguousAxesError(
        f"The shapes in {file.path} can be read in {len(readings)} ways: the order of the axes is "
        f"unclear in {' and '.join(str(array.variable) for array in disputed)}. Say which "
        "order is right.",
        choices,
    )
