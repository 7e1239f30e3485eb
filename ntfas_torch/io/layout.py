"""The ways in which one stored shape can be read as one of the paper's arrays."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import combinations, permutations
from typing import Literal

import numpy as np

from ntfas_torch.io.containers.variable import Variable, join_parts

FRAMES = "F"
# Further axes, such as subcarriers and time, whose every entry is a frame too. F varies slowest.
FRAME_AXES = (FRAMES, "U", "V")
PARTS = "2"  # the axis that holds a real and an imaginary part
FrameAxis = Literal["first", "last"]
Order = tuple[str, ...]


def parse_order(text: str) -> Order:
    """Split "FNNr" into ("F", "N", "Nr"), in any letter case."""
    return tuple(axis.capitalize() for axis in re.findall("nr|.", text, re.IGNORECASE))


def without_frames(order: Order) -> Order:
    return tuple(axis for axis in order if axis not in FRAME_AXES)


def own_axes(order: Order) -> Order:
    """The order without the axes of frames and of parts."""
    return tuple(axis for axis in without_frames(order) if axis != PARTS)


def count_frames(sizes: Mapping[str, int]) -> int:
    return math.prod(sizes.get(axis, 1) for axis in FRAME_AXES)


class AxisMatch(IntEnum):
    """How far a layout is from the documented one. The nearest layout is chosen."""

    DOCUMENTED = 0
    SQUEEZED = 1  # the documented order, with axes of length one dropped or added
    PERMUTED = 2


@dataclass(frozen=True)
class Role:
    """One of the paper's arrays, and the orders in which it is documented."""

    letter: str
    orders: tuple[str, ...]  # the first is the order in which it is returned
    # "own": it sets the number of frames. "shared": it has as many, or one for all frames.
    frames: Literal["own", "shared"] | None = None
    meaning: str = ""  # printed where the literature uses the letter for another array too
    is_complex: bool = True

    @property
    def axes(self) -> Order:
        return parse_order(self.orders[0])

    def is_meant_by(self, order: Order) -> bool:
        """Whether `order` lists this array's axes. No two arrays have the same ones."""
        axes = without_frames(order) if self.frames else order
        axes = tuple(axis for axis in axes if axis != PARTS or not self.is_complex)
        return any(sorted(axes) == sorted(parse_order(known)) for known in self.orders)

    def may_have_parts(self, variable: Variable) -> bool:
        """Whether the variable has an axis to spare that could hold real and imaginary parts."""
        has_spare = len(variable.shape) > min(len(parse_order(order)) for order in self.orders)
        return self.is_complex and variable.is_real and has_spare and 2 in variable.shape


@dataclass(frozen=True)
class Layout:
    """One reading of a stored array."""

    role: Role
    order: Order  # its axes as stored, those of length one included
    lengths: tuple[int, ...]
    fit: AxisMatch

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The sizes on which the other arrays have to agree with it."""
        sizes = dict.fromkeys((*FRAME_AXES, *self.role.axes), 1)
        sizes.update(zip(self.order, self.lengths, strict=True))
        sizes.pop(PARTS, None)
        if self.role.frames == "own":
            return sizes
        return {axis: n for axis, n in sizes.items() if n > 1 or axis not in FRAME_AXES}

    @cached_property
    def long_axes(self) -> Order:
        """The axes longer than one. Layouts that agree in these give the same array."""
        return tuple(axis for axis, n in zip(self.order, self.lengths, strict=True) if n > 1)

    @property
    def frame_axis(self) -> FrameAxis | None:
        if FRAMES not in self.order:
            return None
        return "last" if own_axes(self.order[: self.order.index(FRAMES)]) else "first"

    @property
    def is_transposed(self) -> bool:
        """Whether a matrix is stored with its two axes exchanged."""
        return own_axes(self.order) == self.role.axes[::-1]

    def around(self, axes: Order) -> Order:
        """This order, with other `axes` in the place of the array's own."""
        first = self.order.index(own_axes(self.order)[0])
        rest = [axis for axis in self.order[first:] if axis not in self.role.axes]
        return (*self.order[:first], *axes, *rest)

    def agrees_with(self, sizes: Mapping[str, int]) -> bool:
        return all(sizes.get(axis, length) == length for axis, length in self.sizes.items())

    def arrange(self, stored: np.ndarray) -> np.ndarray:
        """The values in the documented order, after an axis of frames if the array can have one.

        F is followed by U and V if the layout has either.
        """
        frames = FRAME_AXES if set(FRAME_AXES[1:]) & set(self.order) else (FRAMES,)
        wanted = (PARTS, *(frames if self.role.frames else ()), *self.role.axes)
        order = self.order + tuple(axis for axis in wanted if axis not in self.order)
        padded = stored.reshape(self.lengths + (1,) * (len(order) - len(self.order)))
        parts = padded.transpose([order.index(axis) for axis in wanted])
        return join_parts(*parts) if PARTS in self.order else parts[0]

    def __str__(self) -> str:
        return f"({', '.join(self.order)})"


def layouts_of(
    role: Role,
    shape: tuple[int, ...],
    given: Order | None = None,
    frame_axis: FrameAxis | None = None,
    accepts: Callable[[Layout], bool] | None = None,
    *,
    parts_last: bool = False,
) -> list[Layout]:
    """Every distinct reading of `shape`, nearest first.

    `given` and `frame_axis` come from the option `axes`. `accepts` tests the array's values.
    With `parts_last`, the last axis holds the real and the imaginary part.
    """
    if min(shape, default=1) < 1:
        return []
    if given and given[-1] == PARTS:
        given, parts_last = given[:-1], True
    documented = [given] if given else [parse_order(order) for order in role.orders]
    layouts = []
    for axes in dict.fromkeys([*documented, *([] if given else permutations(role.axes))]):
        for framed in _with_frames(axes, frame_axis) if role.frames else [axes]:
            order = (*framed, PARTS) if parts_last else framed
            for lengths in spread(shape, len(order)):
                if PARTS in order and lengths[order.index(PARTS)] != 2:
                    continue
                as_stored = _trimmed(lengths) == _trimmed(shape) and len(lengths) >= len(shape)
                fit = AxisMatch.DOCUMENTED if as_stored else AxisMatch.SQUEEZED
                layouts.append(
                    Layout(role, order, lengths, fit if axes in documented else AxisMatch.PERMUTED)
                )

    def distance(layout: Layout) -> tuple[int, ...]:
        moved = _trimmed(layout.lengths) != _trimmed(shape)
        return layout.fit, moved, layout.lengths != shape, FRAMES in layout.order

    distinct: dict[Order, Layout] = {}
    for layout in sorted(layouts, key=distance):
        distinct.setdefault(layout.long_axes, layout)
    return list(filter(accepts, distinct.values()))


def layouts_in_parts(
    role: Role, variable: Variable, given: Order | None, frame_axis: FrameAxis | None = None
) -> list[Layout]:
    """The readings in which an unnamed last axis of length 2 holds real and imaginary parts."""
    is_spoken_for = given and (PARTS in given or len(given) >= len(variable.shape))
    if not role.may_have_parts(variable) or variable.shape[-1] != 2 or is_spoken_for:
        return []
    return layouts_of(role, variable.shape, given, frame_axis, parts_last=True)


def _with_frames(axes: Order, frame_axis: FrameAxis | None) -> Iterable[Order]:
    if FRAMES in axes:
        return [axes]
    placed = {"first": (FRAMES, *axes), "last": (*axes, FRAMES)}
    return [axes, placed[frame_axis]] if frame_axis else [axes, *placed.values()]


def spread(shape: tuple[int, ...], count: int) -> Iterator[tuple[int, ...]]:
    """Every shape of `count` axes that differs from `shape` only by axes of length one."""
    long = [length for length in shape if length > 1]
    for places in combinations(range(count), len(long)):
        placed = dict(zip(places, long, strict=True))
        yield tuple(placed.get(place, 1) for place in range(count))


def _trimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape without the trailing ones that MATLAB drops."""
    while shape[-1:] == (1,):
        shape = shape[:-1]
    return shape
