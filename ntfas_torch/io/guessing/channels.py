"""Other readings of a channel file: for one that cannot be read, and for one that is in doubt."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from ntfas_torch.errors import InputError
from ntfas_torch.io.arrays import Arrays, Reading
from ntfas_torch.io.axes_option import parse_axes, spell_axes
from ntfas_torch.io.containers.variable import Variable
from ntfas_torch.io.guessing.search import Guess, search, unclaimed
from ntfas_torch.io.guessing.suggestions import Options, likeliest, names_of, obeys
from ntfas_torch.io.layout import PARTS, Order, Role, count_frames
from ntfas_torch.io.pairs import wholes_of
from ntfas_torch.io.reader import ArrayFile

RIS_TO_BS = Role("H", ("NNr",), "shared", "the link between the surface and the base station")
USER_TO_RIS = Role("G", ("NrK",), "shared", "the link between the users and the surface")
DIRECT = Role("D", ("NK",), "shared", "the direct link between the users and the base station")
LINKS = (RIS_TO_BS, USER_TO_RIS)

_SIZES = ("K", "N", "Nr")
_DOUBT_MARGIN = 4  # the points by which a reading may be less likely, and still be warned of
_AGAINST_THE_USER = 6


def mends(file: ArrayFile, axes: str | None, expected: Mapping[str, int]) -> Iterator[Options]:
    """The names and axes of the pairs of arrays whose shapes fit, likeliest first."""
    given, frame_axis = parse_axes(axes, f"{file.prefix}axes", (*LINKS, DIRECT))
    pools = dict.fromkeys(LINKS, unclaimed(file, ["D"]))
    for role in LINKS:
        with suppress(InputError):
            if role.letter in file.mapped:
                pools[role] = [file.require(role.letter)]

    def extra_points(guess: Guess) -> float:
        layouts = guess.layouts.items()
        obeyed = all(obeys(layout, given.get(letter), frame_axis) for letter, layout in layouts)
        return _AGAINST_THE_USER * (not obeyed) + _conflicts(guess, expected)

    kept = [given["D"]] if "D" in given else []
    return (_options(guess, file, kept) for guess in likeliest(search(pools, extra_points)))


def rivals(arrays: Arrays, axes: str | None, expected: Mapping[str, int]) -> list[Options]:
    """The readings that fit too, that the user has not ruled out, and that would matter."""
    file, taken = arrays.file, arrays.reading
    given, frame_axis = parse_axes(axes, f"{file.prefix}axes", (*LINKS, DIRECT))
    is_settled = bool({"H", "G"} & {*given, *file.mapped})
    pools = {}
    for role in LINKS:
        own = [arrays.variables[role.letter]] if is_settled else list(arrays.variables.values())
        pools[role] = [*own, *(whole for one in own for whole in wholes_of(one, file.variables))]
    guesses = search(pools, lambda guess: _conflicts(guess, expected))

    def is_taken(guess: Guess) -> bool:
        return guess.variables == arrays.variables and all(
            layout.long_axes == taken.layouts[letter].long_axes
            for letter, layout in guess.layouts.items()
        )

    own_points = next((guess.points for guess in guesses if is_taken(guess)), None)
    if own_points is None:
        return []

    def matters(guess: Guess) -> bool:
        layouts = guess.layouts.items()
        if not all(obeys(layout, given.get(letter), frame_axis) for letter, layout in layouts):
            return False
        if _complex_links(guess.variables, guess) > _complex_links(arrays.variables, taken):
            return True
        # Cells may be realisations, or one for each user. An axis of an array is what it seems.
        has_cells = any(not one.is_plain and not one.parts for one in guess.variables.values())
        if count_frames(guess.sizes) != count_frames(taken.sizes) and not has_cells:
            return False
        if any(guess.sizes[size] != taken.sizes[size] for size in _SIZES):
            return True
        return guess.variables != arrays.variables and guess.points < own_points

    kept = [given["D"]] if "D" in given else []
    found = list(likeliest(filter(matters, guesses), own_points + _DOUBT_MARGIN))
    # Nobody saves one link in parts and the other as real realisations, if both can be complex.
    most = max((_complex_links(guess.variables, guess) for guess in found), default=0)
    return [
        _options(each, file, kept) for each in found if _complex_links(each.variables, each) == most
    ]


def _complex_links(variables: Mapping[str, Variable], reading: Guess | Reading) -> int:
    return sum(
        not variables[letter].is_real or PARTS in layout.order
        for letter, layout in reading.layouts.items()
    )


def _conflicts(guess: Guess, expected: Mapping[str, int]) -> float:
    return _AGAINST_THE_USER * any(guess.sizes[size] != expected[size] for size in expected)


def _options(guess: Guess, file: ArrayFile, kept: Sequence[Order]) -> Options:
    orders = [layout.order for layout in guess.layouts.values()]
    names = names_of(guess, file)
    if names:  # one name can change what the other letter finds
        names = {f"{file.prefix}names.{x}": one.name for x, one in guess.variables.items()}
    return {**names, f"{file.prefix}axes": spell_axes([*orders, *kept])}
