"""The option `axes`, such as "MTIP" or "last+NrN"."""

import re
from collections.abc import Iterable, Sequence

from ntfas_torch.errors import InputError
from ntfas_torch.io.layout import FRAME_AXES, PARTS, FrameAxis, Order, Role, own_axes, parse_order


def parse_axes(
    axes: str | None, option: str, roles: Sequence[Role]
) -> tuple[dict[str, Order], FrameAxis | None]:
    """The orders that were given, by letter, and the end at which all frame axes are."""
    given: dict[str, Order] = {}
    frame_axis: FrameAxis | None = None
    words = re.findall(r"[^\s+,]+", str(axes or ""))
    in_full = {role.letter for role in roles for w in words if role.is_meant_by(parse_order(w))}
    for word in words:
        order = parse_order(word)
        # A list without its axes of length one means the first array that has no other list.
        free = [role for role in roles if role.letter not in {*in_full, *given}]
        meant = [role.letter for role in roles if role.is_meant_by(order)]
        meant += [role.letter for role in free if _has_these_axes(role, order)]
        if word.lower() in ("first", "last") and frame_axis is None:
            frame_axis = "first" if word.lower() == "first" else "last"
        elif meant and meant[0] not in given and len(set(order)) == len(order):
            given[meant[0]] = order
        else:
            known = ", ".join(f"{role.orders[0]} for {role.letter}" for role in roles)
            raise InputError(
                f"Cannot follow {word!r} in {option}={axes}. List an array's axes once, as they "
                f"are stored, by reordering {known}. Join several lists with +. An axis of frames "
                "or realisations is F, and the word first or last places it in all. Further ones, "
                "such as subcarriers, are U and V. An axis of real and imaginary parts is 2. An "
                "axis of length one may be left out."
            )
    return given, frame_axis


def _has_these_axes(role: Role, order: Order) -> bool:
    """Whether `order` could list this array's axes, without those of length one."""
    own = own_axes(order)
    others = (*(FRAME_AXES if role.frames else ()), *([PARTS] if role.is_complex else []))
    return bool(own) and set(order) <= {*role.axes, *others}


def spell_axes(orders: Iterable[Order], frame_axis: FrameAxis | None = None) -> str:
    """The value of the option that gives these orders."""
    return "+".join(filter(None, [frame_axis, *map("".join, orders)]))
