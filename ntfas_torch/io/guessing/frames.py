"""Other readings of a file of frames or of a schedule."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from operator import attrgetter

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.arrays import Arrays
from ntfas_torch.io.axes_option import parse_axes, spell_axes
from ntfas_torch.io.containers.variable import Variable
from ntfas_torch.io.guessing.search import Guess, search, unclaimed
from ntfas_torch.io.guessing.suggestions import Options, likeliest, names_of, obeys
from ntfas_torch.io.layout import PARTS, Role, parse_order
from ntfas_torch.io.pairs import wholes_of
from ntfas_torch.io.reader import ArrayFile, ChoiceError
from ntfas_torch.io.selection import INDICES, MATRICES

_MOST_INSPECTED = 2**20  # elements of a variable that is loaded to see if it selects ports


def mends(
    needed: Sequence[Role],
    roles: Sequence[Role],
    file: ArrayFile,
    given: Options,
    error: ChoiceError,
) -> Iterator[Options]:
    """The choices that the error knows, or else names and axes for `needed` and the ports."""
    spare = unclaimed(file, [role.letter for role in roles])
    pools = {role: _called(file, role) or spare for role in needed}
    selections = {role: found for role in (MATRICES, INDICES) if (found := _called(file, role))}
    selections = selections or {
        role: [one for one in spare if _could_select(file, role, one)]
        for role in (MATRICES, INDICES)
    }
    guesses = sorted(
        chain.from_iterable(search({**pools, role: pool}) for role, pool in selections.items()),
        key=attrgetter("points"),
    )
    if error.choices:  # they take real arrays as they stand, which is seldom meant
        guesses = guesses[:1] if guesses and _in_parts(guesses[0]) else []
    has_axes = bool(given[f"{file.prefix}axes"])
    return chain((_options(guess, file, has_axes) for guess in likeliest(guesses)), error.choices)


def complex_rivals(arrays: Arrays, axes: str | None, roles: Sequence[Role]) -> list[Options]:
    """The readings in which an array that was taken as real is complex. Truth has no say."""
    file, layouts = arrays.file, arrays.reading.layouts
    used = {
        layout.role: arrays.variables[letter]
        for letter, layout in layouts.items()
        if letter not in ("H", "G", "X")
    }
    pools = {role: [one, *wholes_of(one, file.variables)] for role, one in used.items()}
    in_doubt = [
        role.letter
        for role, one in used.items()
        if PARTS not in layouts[role.letter].order
        and (role.may_have_parts(one) or (role.is_complex and len(pools[role]) > 1))
    ]
    if not in_doubt:
        return []
    given, frame_axis = parse_axes(axes, f"{file.prefix}axes", roles)

    def matters(guess: Guess) -> bool:
        return all(
            obeys(layout, given.get(letter), frame_axis) for letter, layout in guess.layouts.items()
        ) and any(PARTS in guess.layouts[x].order or guess.variables[x].parts for x in in_doubt)

    found = likeliest(filter(matters, search(pools)))
    return [_options(guess, file, bool(axes)) for guess in found][:1]


def _called(file: ArrayFile, role: Role) -> list[Variable]:
    """The variables that go by the role's name."""
    try:
        return list(filter(None, [file.find(role.letter)]))
    except ChoiceError as error:
        names = {name for choice in error.choices for name in choice.values()}
        return [variable for variable in file.variables if variable.name in names and variable.load]


def _could_select(file: ArrayFile, role: Role, variable: Variable) -> bool:
    if variable.is_real and math.prod(variable.shape) <= _MOST_INSPECTED:
        with suppress(InputError):
            values = file.load(variable).astype(float)
            is_binary = np.isin(values, (0, 1)).all()
            return bool(is_binary if role is MATRICES else (values == np.abs(values.round())).all())
    return False


def _in_parts(guess: Guess) -> bool:
    return any(PARTS in layout.order for layout in guess.layouts.values())


def _options(guess: Guess, file: ArrayFile, has_axes: bool) -> Options:
    """The orders that are as documented go without saying, as does that of S, by its content."""
    orders = [
        layout.order
        for layout in guess.layouts.values()
        if layout.order not in map(parse_order, layout.role.orders) and layout.role is not MATRICES
    ]
    axes = {f"{file.prefix}axes": spell_axes(orders) or None} if orders or has_axes else {}
    return {**names_of(guess, file), **axes}
