"""Penalty points for a reading of a file. They only rank the suggestions, and fewer is better."""

import re
from collections.abc import Mapping
from itertools import product

from ntfas_torch.io.containers.variable import Variable
from ntfas_torch.io.layout import FRAME_AXES, PARTS, Layout, count_frames, own_axes, parse_order

DECISIVE = 2  # a lead of this many points decides between two readings
NO_LINK = 9  # for a name that means something else, such as the direct link

_BS, _USER, _RIS = "bs|ap|[ge]nb|base", "ue|user|ut|ms|mu", "ris|irs|surface"
# Words in a name, and the points for taking that array as H and as G. The first match counts.
_LINK_WORDS = {
    rf"(?=.*\b({_BS})\b).*\b({_USER})|tx.* rx|rx.* tx|direct|dir|casc\w*": (NO_LINK, NO_LINK),
    "[ab]( 2 )?[uk]|u( 2 )?[ab]|sd": (NO_LINK, NO_LINK),  # a and b: the BS; u and k: the users
    "theta|phi|psi|phases?|angles?|precoder|noise|^[vw]$": (NO_LINK, NO_LINK),
    f"{_BS}|[ab]( 2)? ?[ri]|[ri]( 2 )?[ab]": (0.5, 6),
    f"{_USER}|[ri]( 2 )?[uk]|u( 2)? ?[ri]": (6, 0.5),
    "tx|t|s( 2)? ?r|it|ti|incident": (0.5, 2.5),  # most code describes the downlink
    "r|rd": (5, 0.5),
    "(?<!g )dk?": (NO_LINK, NO_LINK),
    "rx|ri|k|reflect(ed|ive)|^. 2$": (2.5, 0.5),
    "^. 1$": (0.5, 2.5),
}
# Without such words, the first letter decides. A lower-case one is usually a vector for each user.
_LINK_LETTERS = {"H": (1, 2), "G": (2, 1), "h": (4, 1), "g": (4.5, 1)}
_FRAME_NAMES = {
    "Y": r"rx|rec|^y|sig",
    "Theta": r"theta|phi|psi|phase|ris|irs",
    "C": r"code|spread|^[cw]($|_)",
    "x1": r"ref|pilot|^x",
    "S": r"sel|^s($|_)",
    "ports": r"port|sel|idx|ind",
}


def array_points(variable: Variable, layout: Layout) -> float:
    """The points for taking `variable` as the layout's array, in the layout's order."""
    role, order, is_link = layout.role, layout.order, layout.role.letter in ("H", "G")
    points = name_points(variable.name, role.letter)
    points += (own_axes(order) not in map(parse_order, role.orders)) / (4 if is_link else 1)
    points += 2 * max(0, sum(axis in FRAME_AXES for axis in layout.long_axes) - 1)
    points += 4 * ("".join(own_axes(order)) not in "".join(order))  # frames between its own axes
    needed = [n for axis, n in zip(order, layout.lengths, strict=True) if axis in role.axes]
    points += 3 * (needed.count(1) > variable.shape.count(1))
    if PARTS in order:
        return points + (order[-1] != PARTS)
    is_seldom_real = is_link or role.letter == "Y" or role.may_have_parts(variable)
    return points + 3 * (variable.is_real and is_seldom_real)


def reading_points(
    variables: Mapping[str, Variable], layouts: Mapping[str, Layout], sizes: Mapping[str, int]
) -> float:
    """The points for what the arrays give together."""
    ends = {one.frame_axis for one in layouts.values() if set(FRAME_AXES) & set(one.long_axes)}
    places = {(variable.path, variable.struct) for variable in variables.values()}
    users, elements, frames = sizes["K"], sizes["Nr"], count_frames(sizes)
    ports = sizes.get("N", users)
    return (
        2 * (len(ends) > 1)
        + 4 * (len(places) > len({path for path, _ in places}))
        + (2 * (users > ports) + 3 * (users > 16) + (users == 1) + 2 * (ports == 1))
        + (3 * (elements < users) + 3 * (elements < ports) + 4 * (elements == 1))
        + 2 * (elements > 400 and elements % 100 == 0)  # more likely a number of realisations
        + any(sizes.get(axis, 1) > elements for axis in FRAME_AXES) * (2 if frames % 10 else 1)
    )


def name_points(name: str, letter: str) -> float:
    """The points for taking the variable `name` as the paper's array `letter`."""
    struct, _, own = name.rpartition(".")
    if letter not in ("H", "G"):
        meant = {x for x, y in _FRAME_NAMES.items() if re.search(f"(?im){y}", f"{own}\n{name}")}
        return 0 if own.lower() == letter.lower() or letter in meant else 1 + bool(meant)
    ends = " ".join(re.findall(rf"\b(?:{_BS}|{_USER}|direct)\b", _words(struct)))
    pairs = product((_words(own), ends), _LINK_WORDS.items())  # the struct may name the link
    found = (points for text, (words, points) in pairs if re.search(rf"\b({words})\b", text))
    points = next(found, _LINK_LETTERS.get(own[:1], (3, 3)))[letter == "G"]
    is_component = re.search(r"\b(n?los|est|hat|err|error|mean)\b", _words(own))
    return points + 2 * bool(is_component) - (own in ("H", "G"))


def _words(name: str) -> str:
    """A name in separate words: "HbsRIS" gives "h bs ris", and "G_true" has no "ue" in it."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|[\W_]", " ", name).lower()
    text = re.sub(rf"{_RIS}|user|(?<!in)direct(?!ion)|chan(nel)?|\d+", r" \g<0> ", text)
    short = f"{_BS}|{_USER}|tx|rx|to"
    text = re.sub(rf"\b(c?h|g|f)?({short})+s?\b", lambda x: re.sub(short, r" \g<0> ", x[0]), text)
    return " ".join(re.sub(r"^[hg](?=(\w\w?|dir)\b)", r"\g<0> ", text).split())
