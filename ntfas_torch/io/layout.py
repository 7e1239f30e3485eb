"""The ways in which one stored shape can be read as one of the paper's arrays."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from itertools import combinations, permutations
from typing import Literal

import numpy as np

FRAMES = "F"
FrameAxis = Literal["first", "last"]
Order = tuple[str, ...]


def parse_order(text: str) -> Order:
    """Split "FNNr" into ("F", "N", "Nr"), in any letter case."""
    return tuple(axis.capitalize() for axis in re.findall("nr|.", text, re.IGNORECASE))


def without_frames(order: Order) -> Order:
    return tuple(axis for axis in order if axis != FRAMES)


class Fit(IntEnum):
    """How far a layout is from the documented one. The nearest wins."""

    DOCUMENTED = 0
    SQUEEZED = 1  # the documented order, with axes of length one dropped or added
    PERMUTED = 2


@dataclass(frozen=True)
class Role:
    """One of the paper's arrays, and the orders in which it is documented."""

    letter: str
    orders: tuple[str, ...]  # the first is the order in which it is returned
    # "own": it sets the number of frames. "shared": it has as many, or one that serves them all.
    frames: Literal["own", "shared"] | None = None

    @property
    def axes(self) -> Order:
        return parse_order(self.orders[0])

    def is_meant_by(self, order: Order) -> bool:
        """Whether `order` lists this array's axes. No two arrays have the same ones."""
        axes = without_frames(order) if self.frames else order
        return any(sorted(axes) == sorted(parse_order(known)) for known in self.orders)


@dataclass(frozen=True)
class Layout:
    """One reading of a stored array."""

    role: Role
    order: Order  # its axes as stored, those of length one included
    lengths: tuple[int, ...]
    fit: Fit

    @property
    def sizes(self) -> dict[str, int]:
        """The sizes on which the other arrays have to agree with it."""
        sizes = dict.fromkeys((FRAMES, *self.role.axes), 1)
        sizes.update(zip(self.order, self.lengths, strict=True))
        if sizes[FRAMES] == 1 and self.role.frames != "own":
            del sizes[FRAMES]
        return sizes

    @property
    def long_axes(self) -> Order:
        """The axes longer than one. Layouts that agree in these give the same array."""
        return tuple(axis for axis, n in zip(self.order, self.lengths, strict=True) if n > 1)

    @property
    def frame_axis(self) -> FrameAxis | None:
        if FRAMES not in self.order:
            return None
        return "first" if self.order[0] == FRAMES else "last"

    @property
    def is_transposed(self) -> bool:
        """Whether a matrix is stored with its two axes exchanged."""
        return without_frames(self.order) == self.role.axes[::-1]

    def agrees_with(self, sizes: Mapping[str, int]) -> bool:
        return all(sizes.get(axis, length) == length for axis, length in self.sizes.items())

    def arrange(self, stored: np.ndarray) -> np.ndarray:
        """A view in the role's order, behind a frame axis if the role can have one."""
        wanted = (FRAMES, *self.role.axes) if self.role.frames else self.role.axes
        order = self.order + tuple(axis for axis in wanted if axis not in self.order)
        padded = stored.reshape(self.lengths + (1,) * (len(order) - len(self.order)))
        return padded.transpose([order.index(axis) for axis in wanted])

    def __str__(self) -> str:
        return f"({', '.join(self.order)})"


def layouts_of(
    role: Role,
    shape: tuple[int, ...],
    given: Order | None = None,
    frame_axis: FrameAxis | None = None,
    accepts: Callable[[Layout], bool] | None = None,
) -> list[Layout]:
    """Every distinct reading of `shape`, nearest first.

    `given` and `frame_axis` are what the user said of the order. `accepts` judges by the content.
    """
    if min(shape, default=1) < 1:
        return []
    documented = [given] if given else [parse_order(order) for order in role.orders]
    layouts = []
    for axes in dict.fromkeys([*documented, *([] if given else permutations(role.axes))]):
        for order in _with_frames(axes, frame_axis) if role.frames else [axes]:
            for lengths in _spread(shape, len(order)):
                as_stored = _trimmed(lengths) == _trimmed(shape) and len(lengths) >= len(shape)
                fit = Fit.DOCUMENTED if as_stored else Fit.SQUEEZED
                layouts.append(
                    Layout(role, order, lengths, fit if axes in documented else Fit.PERMUTED)
                )

    def distance(layout: Layout) -> tuple[int, ...]:
        moved = _trimmed(layout.lengths) != _trimmed(shape)
        return layout.fit, moved, layout.lengths != shape, FRAMES in layout.order

    distinct: dict[Order, Layout] = {}
    for layout in sorted(layouts, key=distance):
        distinct.setdefault(layout.long_axes, layout)
    return list(filter(accepts, distinct.values()))


def _with_frames(axes: Order, frame_axis: FrameAxis | None) -> Iterable[Order]:
    if FRAMES in axes:
        return [axes]
    placed = {"first": (FRAMES, *axes), "last": (*axes, FRAMES)}
    return [axes, placed[frame_axis]] if frame_axis else [axes, *placed.values()]


def _spread(shape: tuple[int, ...], count: int) -> Iterator[tuple[int, ...]]:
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
