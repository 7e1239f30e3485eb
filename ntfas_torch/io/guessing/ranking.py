"""How unusual a reading of a file is, in points. They only rank suggestions, and decide nothing."""

import re
from collections.abc import Mapping

from ntfas_torch.io.containers.variable import Variable
from ntfas_torch.io.layout import FRAME_AXES, PARTS, Layout, own_axes, parse_order

# What people call the arrays, matched against a name in lower case.
_ALIASES = {
    "H": r"bs|base|(^|[_.]|[hg])(ap|br|rb|bi|ib)($|[_.\d])|^h_?1$",
    "G": r"ue|user|(^|[_.]|[hg])(ru|ur|iu|ui)($|[_.\d])|^h_?[rk2]($|[_.\d])",
    "D": r"direct|^h?_?d($|[_.\d])",
    "Y": r"rx|rec|^y|sig",
    "Theta": r"theta|phi|psi|phase|ris|irs",
    "C": r"code|spread|^[cw]($|_)",
    "x1": r"ref|pilot|^x",
    "S": r"sel|^s($|_)",
    "ports": r"port|sel|idx|ind",
}
_MOST_USERS = 16


def array_points(variable: Variable, layout: Layout) -> float:
    """For taking `variable` as the layout's array, in the layout's order."""
    role, order = layout.role, layout.order
    points = _name_points(variable.name, role.letter)
    points += own_axes(order) not in map(parse_order, role.orders)
    points += max(0, sum(axis in FRAME_AXES for axis in layout.long_axes) - 1)
    needed = [n for axis, n in zip(order, layout.lengths, strict=True) if axis in role.axes]
    points += 3 * (needed.count(1) > variable.shape.count(1))
    if PARTS in order:
        return points + (order[-1] != PARTS)
    is_seldom_real = role.letter in ("Y", "H", "G") or role.may_have_parts(variable)
    return points + 3 * (variable.is_real and is_seldom_real)


def reading_points(
    variables: Mapping[str, Variable], layouts: Mapping[str, Layout], sizes: Mapping[str, int]
) -> float:
    """For what the arrays give together."""
    ends = {one.frame_axis for one in layouts.values() if set(FRAME_AXES) & set(one.long_axes)}
    places = {(variable.path, variable.struct) for variable in variables.values()}
    users, elements = sizes["K"], sizes["Nr"]
    return (
        2 * (len(ends) > 1)
        + 6 * (len(places) > len({path for path, _ in places}))
        + 2 * (users > sizes.get("N", users))
        + 3 * (users > _MOST_USERS)
        + (elements < users)
        + 4 * (elements == 1)
    )


def _name_points(name: str, letter: str) -> float:
    own = name.rpartition(".")[2]
    texts = own.lower(), name.lower()
    meant = {key for key, alias in _ALIASES.items() if any(re.search(alias, t) for t in texts)}
    if letter not in ("H", "G"):
        return 0 if own.lower() == letter.lower() or letter in meant else 1 + bool(meant)
    if own == letter:
        return 0
    if "D" in meant or {"H", "G"} <= meant:
        return 6
    if own == "h":  # beside a G, it is the users' channel in most of the literature
        meant.add("G")
    if meant & {"H", "G"}:
        return 0 if letter in meant else 2
    return 0.5 if own[:1].upper() == letter else 1
