"""Other readings of a file of frames or of a schedule."""

from collections.abc import Iterator, Sequence
from itertools import chain
from operator import attrgetter

import numpy as np

from ntfas_torch.io.arrays import Arrays
from ntfas_torch.io.axes_option import spell_axes
from ntfas_torch.io.containers.variable import Variable
from ntfas_torch.io.guessing.search import Guess, peek, search, unclaimed
from ntfas_torch.io.guessing.suggestions import Choice, Options, allowed_by, likeliest, names_of
from ntfas_torch.io.layout import PARTS, Role, parse_order
from ntfas_torch.io.pairs import wholes_of
from ntfas_torch.io.reader import ArrayFile, ChoiceError
from ntfas_torch.io.selection import INDICES, MATRICES


def fixes(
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
    each = (search({**pools, role: pool}) for role, pool in selections.items())
    guesses = sorted(chain.from_iterable(each), key=attrgetter("points"))
    if error.choices:  # these take real arrays as real, so add the best reading as complex ones
        guesses = [x for x in guesses[:1] if any(PARTS in y.order for y in x.layouts.values())]
    has_axes = bool(given[f"{file.prefix}axes"])
    return chain((_options(guess, file, has_axes) for guess in likeliest(guesses)), error.choices)


def complex_rivals(arrays: Arrays, axes: str | None, roles: Sequence[Role]) -> list[Options]:
    """The best reading in which an array that was taken as real is complex, ignoring the truth."""
    file, layouts = arrays.file, arrays.reading.layouts
    used = {y.role: arrays.variables[x] for x, y in layouts.items() if x not in ("H", "G", "X")}
    pools = {role: [one, *wholes_of(one, file.variables)] for role, one in used.items()}
    in_doubt = [
        role.letter
        for role, one in used.items()
        if PARTS not in layouts[role.letter].order
        and (role.may_have_parts(one) or (role.is_complex and len(pools[role]) > 1))
    ]
    guesses = filter(allowed_by(axes, file, roles), search(pools) if in_doubt else [])
    for guess in guesses:
        if any(PARTS in guess.layouts[x].order or guess.variables[x].parts for x in in_doubt):
            return [_options(guess, file, bool(axes))]
    return []


def _called(file: ArrayFile, role: Role) -> list[Variable]:
    """The variables that go by the role's name."""
    try:
        return list(filter(None, [file.find(role.letter)]))
    except ChoiceError as error:
        names = {name for choice in error.choices for name in choice.values()}
        return [variable for variable in file.variables if variable.name in names and variable.load]


def _could_select(file: ArrayFile, role: Role, variable: Variable) -> bool:
    if not variable.is_real or (values := peek(file, variable)) is None:
        return False
    allowed = (0, 1) if role is MATRICES else np.abs(np.round(1.0 * values))
    return bool(np.isin(values, allowed).all())


def _options(guess: Guess, file: ArrayFile, has_axes: bool) -> Options:
    """The options of a guess. Documented orders need none, and S shows its order by its content."""
    unusual = (x for x in guess.layouts.values() if x.order not in map(parse_order, x.role.orders))
    orders = [layout.order for layout in unusual if layout.role is not MATRICES]
    axes = {f"{file.prefix}axes": spell_axes(orders) or None} if orders or has_axes else {}
    return Choice({**names_of(guess, file), **axes}, guess.points)
