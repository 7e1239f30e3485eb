"""The readings of a file that other names and axes would give, found from the headers alone."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from heapq import nsmallest
from itertools import permutations, product
from operator import attrgetter, itemgetter
from typing import NamedTuple

from ntfas_torch.io.containers.variable import Variable
from ntfas_torch.io.guessing.ranking import array_points, reading_points
from ntfas_torch.io.layout import (
    FRAME_AXES,
    FRAMES,
    PARTS,
    AxisMatch,
    Layout,
    Order,
    Role,
    layouts_of,
    parse_order,
    spread,
)
from ntfas_torch.io.reader import ArrayFile

# These keep the search within a second in any workspace.
_MOST_VARIABLES = 200
_MOST_WAYS = 300
_MOST_PARTIAL = 600
_MOST_AXES = 8


class Guess(NamedTuple):
    """A variable and a layout for each array, in agreement on the sizes."""

    points: float  # the fewer, the likelier
    variables: Mapping[str, Variable]
    layouts: Mapping[str, Layout]
    sizes: Mapping[str, int]


def search(
    pools: Mapping[Role, Sequence[Variable]],
    extra_points: Callable[[Guess], float] = lambda _: 0,
) -> list[Guess]:
    """The ways to take one variable from each role's pool, likeliest first."""
    partial = [Guess(0, {}, {}, {})]
    for role, pool in pools.items():
        ways = (
            (array_points(variable, layout), variable, layout)
            for variable in pool
            for layout in _every_layout(role, variable)
        )
        likely = nsmallest(_MOST_WAYS, ways, key=itemgetter(0))
        partial = nsmallest(_MOST_PARTIAL, _extend(partial, likely), key=attrgetter("points"))
    whole = (
        guess._replace(points=guess.points + reading_points(*guess[1:]) + extra_points(guess))
        for guess in partial
        if _pairs_its_frames(guess)
    )
    return sorted(whole, key=attrgetter("points"))


def unclaimed(file: ArrayFile, letters: Sequence[str]) -> list[Variable]:
    """The arrays that could stand for another, since they are called by none of `letters`."""
    taken = {name for variable in file.variables for name in variable.parts}
    taken |= {file.mapped.get(letter, letter) for letter in letters}
    arrays = [
        variable
        for variable in file.variables
        if variable.load
        and min(variable.shape, default=0) > 0
        and math.prod(variable.shape) > 1
        and not {variable.name, variable.name.rpartition(".")[2]} & taken
    ]
    return nsmallest(_MOST_VARIABLES, arrays, key=attrgetter("is_real"))


def _extend(
    guesses: Sequence[Guess], ways: Sequence[tuple[float, Variable, Layout]]
) -> Iterator[Guess]:
    for guess in guesses:
        used = {variable.name for variable in guess.variables.values()}
        for points, variable, layout in ways:
            if variable.name not in used and layout.agrees_with(guess.sizes):
                yield Guess(
                    guess.points + points,
                    {**guess.variables, layout.role.letter: variable},
                    {**guess.layouts, layout.role.letter: layout},
                    {**guess.sizes, **layout.sizes},
                )


def _pairs_its_frames(guess: Guess) -> bool:
    """Whether F is used first, and one array has all axes of frames. Else they are a product."""
    used = {axis for axis in FRAME_AXES if guess.sizes.get(axis, 1) > 1}
    has_all = any(used <= set(layout.long_axes) for layout in guess.layouts.values())
    return has_all and used == set(FRAME_AXES[: len(used)])


def _every_layout(role: Role, variable: Variable) -> list[Layout]:
    """Those of the axis rule, and those with an axis of parts or several axes of frames."""
    shape = variable.shape
    if sum(length > 1 for length in shape) > _MOST_AXES:
        return []
    layouts = {layout.long_axes: layout for layout in layouts_of(role, shape)}
    inner = dict.fromkeys([*map(parse_order, role.orders), *permutations(role.axes)])
    for axes, (before, after) in product(inner, _outer_axes(role, variable)):
        order = (*before, *axes, *after)
        for lengths in spread(shape, len(order)) if len(order) <= len(shape) else ():
            sizes = dict(zip(order, lengths, strict=True))
            if sizes.get(PARTS, 2) == 2 and all(sizes[axis] > 1 for axis in before + after):
                layout = Layout(role, order, lengths, AxisMatch.PERMUTED)
                layouts.setdefault(layout.long_axes, layout)
    return list(layouts.values())


def _outer_axes(role: Role, variable: Variable) -> Iterator[tuple[Order, Order]]:
    """What may stand before and after an array's own axes. F is outermost where there is a tie."""
    framed: list[Order] = [()]
    if role.frames:
        framed += [(FRAMES,), ("U",), (FRAMES, "U"), ("U", FRAMES), FRAME_AXES, FRAME_AXES[::-1]]
    orders = list(framed)
    if role.may_have_parts(variable):
        orders += [(*o[:at], PARTS, *o[at:]) for o in framed for at in range(len(o) + 1)]
    splits = [(order[:at], order[at:]) for order in orders for at in range(len(order) + 1)]
    return iter(sorted(splits, key=lambda split: _frames_inside(*split)))


def _frames_inside(before: Order, after: Order) -> bool:
    leading, trailing = ([axis for axis in side if axis != PARTS] for side in (before, after))
    return (leading[:1] or trailing[-1:]) != [FRAMES]
