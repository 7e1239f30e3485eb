"""The readings of a file that other names and axes would give, found from the arrays' shapes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from heapq import nsmallest
from itertools import permutations, product
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.containers.variable import Variable
from ntfas_torch.io.guessing.ranking import array_points, reading_points
from ntfas_torch.io.layout import FRAME_AXES, PARTS, AxisMatch, Layout, Role, layouts_of, spread
from ntfas_torch.io.reader import ArrayFile

# These keep the search within a second in any workspace.
_MOST_VARIABLES, _MOST_WAYS, _MOST_PARTIAL, _MOST_PEEKED = 200, 300, 600, 2**20


class Guess(NamedTuple):
    """A variable and a layout for each array, in agreement on the sizes."""

    points: float  # the fewer, the better
    variables: Mapping[str, Variable]
    layouts: Mapping[str, Layout]
    sizes: Mapping[str, int]


def search(
    pools: Mapping[Role, Sequence[Variable]], extra_points: Callable[[Guess], float] = lambda _: 0
) -> list[Guess]:
    """The ways to take one variable from each role's pool, best first."""
    partial = [Guess(0, {}, {}, {})]
    for role, pool in pools.items():
        layouts = ((one, layout) for one in pool for layout in _every_layout(role, one))
        ways = ((array_points(one, layout), one, layout) for one, layout in layouts)
        likely = nsmallest(_MOST_WAYS, ways, key=itemgetter(0))
        partial = nsmallest(_MOST_PARTIAL, _extend(partial, likely), key=attrgetter("points"))
    paired = filter(_pairs_its_frames, partial)
    whole = (x._replace(points=x.points + reading_points(*x[1:]) + extra_points(x)) for x in paired)
    return sorted(whole, key=attrgetter("points"))


def unclaimed(file: ArrayFile, letters: Sequence[str]) -> list[Variable]:
    """The arrays that could stand for another, since they are called by none of `letters`."""
    taken = {name for variable in file.variables for name in variable.parts}
    taken |= {file.mapped.get(letter, letter) for letter in letters}
    arrays = [
        one
        for one in file.variables
        if one.load and min(one.shape, default=0) > 0 and math.prod(one.shape) > 1
        if not {one.name, one.name.rpartition(".")[2]} & taken
    ]
    return nsmallest(_MOST_VARIABLES, arrays, key=attrgetter("is_real"))


def peek(file: ArrayFile, variable: Variable) -> np.ndarray | None:
    """The values of a variable, unless it is large or cannot be loaded."""
    with suppress(InputError):
        return file.load(variable) if math.prod(variable.shape) <= _MOST_PEEKED else None
    return None


def _extend(
    guesses: Sequence[Guess], ways: Sequence[tuple[float, Variable, Layout]]
) -> Iterator[Guess]:
    for guess in guesses:
        used = {variable.name for variable in guess.variables.values()}
        for points, variable, layout in ways:
            if variable.name not in used and layout.agrees_with(guess.sizes):
                letter, sizes = layout.role.letter, {**guess.sizes, **layout.sizes}
                arrays = {**guess.variables, letter: variable}, {**guess.layouts, letter: layout}
                yield Guess(guess.points + points, *arrays, sizes)


def _pairs_its_frames(guess: Guess) -> bool:
    """Whether one array has all axes of frames, and those are named in the order F, U, V."""
    used = {axis for axis in FRAME_AXES if guess.sizes.get(axis, 1) > 1}
    has_all = any(used <= set(layout.long_axes) for layout in guess.layouts.values())
    return has_all and used == set(FRAME_AXES[: len(used)])


def _every_layout(role: Role, variable: Variable) -> list[Layout]:
    """Those of the axis rule, and those with parts or with frames on other or several axes."""
    shape = variable.shape
    layouts = {layout.long_axes: layout for layout in layouts_of(role, shape)}
    outer = ["", "F", "U", "UF", "FU", "FUV", "VUF"] if role.frames else [""]
    if role.may_have_parts(variable):
        outer += [o[:at] + PARTS + o[at:] for o in outer for at in range(len(o) + 1)]
    inner = list(permutations(role.axes))
    inner += [(axes[0], "F", axes[1]) for axes in inner if role.frames and len(axes) == 2]
    for axes, (others, at) in product(inner, ((o, at) for o in outer for at in range(len(o) + 1))):
        order = (*others[:at], *axes, *others[at:])
        for lengths in spread(shape, len(order)) if len(order) <= len(shape) else ():
            sizes = dict(zip(order, lengths, strict=True))
            are_long = all(sizes[axis] > 1 for axis in order if axis not in role.axes)
            if len(sizes) == len(order) and sizes.get(PARTS, 2) == 2 and are_long:
                layout = Layout(role, order, lengths, AxisMatch.PERMUTED)
                layouts.setdefault(layout.long_axes, layout)
    return list(layouts.values())
