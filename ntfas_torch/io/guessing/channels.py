"""Other readings of a channel file that cannot be read as it is, or whose reading is in doubt."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.io.arrays import Arrays
from ntfas_torch.io.axes_option import parse_axes, spell_axes
from ntfas_torch.io.containers.variable import Variable
from ntfas_torch.io.guessing import ranking
from ntfas_torch.io.guessing.search import Guess, peek, search, unclaimed
from ntfas_torch.io.guessing.suggestions import Choice, Options, allowed_by, likeliest, names_of
from ntfas_torch.io.layout import FRAME_AXES, PARTS, Role, count_frames
from ntfas_torch.io.pairs import wholes_of
from ntfas_torch.io.reader import ArrayFile

RIS_TO_BS = Role("H", ("NNr",), "shared", "the link between the surface and the base station")
USER_TO_RIS = Role("G", ("NrK",), "shared", "the link between the users and the surface")
DIRECT = Role("D", ("NK",), "shared", "the direct link between the users and the base station")
LINKS = (RIS_TO_BS, USER_TO_RIS)

_SIZE_NAMES = {"K": ("K", "num_users"), "N": (), "Nr": ("N_RIS", "N_IRS")}  # scalars in a file


def fixes(file: ArrayFile, axes: str | None, expected: Mapping[str, int]) -> Iterator[Options]:
    """The names and axes of the pairs of arrays whose shapes fit, best first."""
    pools = dict.fromkeys(LINKS, _possible_links(file))
    for role in LINKS:
        with suppress(InputError):
            if role.letter in file.mapped:
                pools[role] = [file.require(role.letter)]
    evidence, allowed = _evidence(file, expected), allowed_by(axes, file, (*LINKS, DIRECT))
    guesses = search(pools, lambda guess: evidence(guess) + 6 * (not allowed(guess)))
    return (_options(guess, file, axes) for guess in likeliest(guesses))


def rivals(arrays: Arrays, axes: str | None, expected: Mapping[str, int]) -> list[Options]:
    """The readings that fit too, that the user has not ruled out, and that would matter."""
    file, own = arrays.file, list(arrays.variables.values())
    is_settled = bool({"H", "G"} & {*arrays.given, *file.mapped})
    pools = {}
    for role, one in zip(LINKS, own, strict=True):
        others = wholes_of(one, file.variables) if is_settled else [*own, *_possible_links(file)]
        pools[role] = list(dict.fromkeys([one, *others]))
    evidence = _evidence(file, expected)
    taken = Guess(0, arrays.variables, arrays.reading.layouts, arrays.reading.sizes)
    limit = sum(map(ranking.array_points, own, taken.layouts.values()))
    limit += ranking.reading_points(*taken[1:]) + evidence(taken)

    def matters(guess: Guess) -> bool:
        if guess.variables == taken.variables and _orders(guess) == _orders(taken):
            return False
        if guess.points < limit or _complex_links(guess) > _complex_links(taken):
            return True
        # Cells may be realisations, or one for each user. An axis of an array is what it seems.
        has_cells = any(not one.is_plain and not one.parts for one in own)
        return (
            set(guess.variables.values()) == set(own)
            and (has_cells or count_frames(guess.sizes) == count_frames(taken.sizes))
            and any(guess.sizes[size] != taken.sizes[size] for size in _SIZE_NAMES)
        )

    allowed = filter(allowed_by(axes, file, (*LINKS, DIRECT)), search(pools, evidence))
    found = list(likeliest(filter(matters, allowed), limit + ranking.DECISIVE))
    # If both links can be read as complex, it is unlikely that only one was saved in two parts.
    most = max(map(_complex_links, found), default=0)
    return [_options(guess, file, axes) for guess in found if _complex_links(guess) == most]


def _possible_links(file: ArrayFile) -> list[Variable]:
    """The arrays that are neither named as a direct link nor filled like a surface's setting."""

    def is_setting(variable: Variable) -> bool:
        side = max((n for n in variable.shape if variable.shape.count(n) > 1), default=1)
        if side == 1 or (values := peek(file, variable)) is None:
            return False
        is_diagonal = side * np.count_nonzero(values) <= values.size
        return bool(is_diagonal) or np.allclose(np.abs(values), 1, atol=1e-3)

    named = [x for x in unclaimed(file, []) if ranking.name_points(x.name, "H") < ranking.NO_LINK]
    return [variable for variable in named if not is_setting(variable)]


def _evidence(file: ArrayFile, expected: Mapping[str, int]) -> Callable[[Guess], float]:
    """The points that a pair of links gets from the rest of the file and from the user's sizes."""
    stated = {x: {*map(file.marker, names)} - {None} for x, names in _SIZE_NAMES.items()}
    shapes = {one: _long(*one.shape) for one in unclaimed(file, []) if not one.is_real}
    usual_end = "last" if "MAT" in file.format else "first"

    def points(guess: Guess) -> float:
        sizes, (h, g) = guess.sizes, guess.layouts.values()
        direct = sizes["N"], sizes["K"]
        directs = _long(*direct), _long(*direct, *(sizes.get(axis, 1) for axis in FRAME_AXES))
        used = guess.variables.values()
        framed = [one for one in (h, g) if set(FRAME_AXES) & set(one.long_axes)]
        return (
            6 * any(sizes[size] != expected[size] for size in expected)
            + 3 * sum(bool(found) and sizes[size] not in found for size, found in stated.items())
            + 2 * all(one in used for one, shape in shapes.items() if shape in directs)
            + 1.5 * any(one.frame_axis != usual_end for one in framed)
            + 3 * ({*h.long_axes} - {*h.role.axes, PARTS} != {*g.long_axes} - {*g.role.axes, PARTS})
            + (h.is_transposed != g.is_transposed) / 2
        )

    return points


def _long(*lengths: int) -> list[int]:
    return sorted(length for length in lengths if length > 1)


def _orders(guess: Guess) -> list[tuple[str, ...]]:
    return [layout.long_axes for layout in guess.layouts.values()]


def _complex_links(guess: Guess) -> int:
    return sum(not guess.variables[x].is_real or PARTS in y.order for x, y in guess.layouts.items())


def _options(guess: Guess, file: ArrayFile, axes: str | None) -> Options:
    direct = parse_axes(axes, f"{file.prefix}axes", (*LINKS, DIRECT))[0].get("D", ())
    if names := names_of(guess, file):  # one name can change what the other letter finds
        names = {f"{file.prefix}names.{x}": one.name for x, one in guess.variables.items()}
    axes = spell_axes([*_orders(guess), direct])
    return Choice({**names, f"{file.prefix}axes": axes}, guess.points)
