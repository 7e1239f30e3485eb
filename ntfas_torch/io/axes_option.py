"""The option `axes`, such as "MTIP" or "last+NrN"."""

import re
from collections.abc import Iterable, Sequence

from ntfas_torch.errors import InputError
from ntfas_torch.io.layout import FrameAxis, Order, Role, parse_order


def parse_axes(
    axes: str | None, option: str, roles: Sequence[Role]
) -> tuple[dict[str, Order], FrameAxis | None]:
    """The orders that were given, by letter, and the end at which all frame axes are."""
    given: dict[str, Order] = {}
    frame_axis: FrameAxis | None = None
    for word in re.findall(r"[^\s+,]+", str(axes or "")):
        order = parse_order(word)
        meant = [role.letter for role in roles if role.is_meant_by(order)]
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
                "such as subcarriers, are U and V. One of real and imaginary parts is 2."
            )
    return given, frame_axis


def spell_axes(orders: Iterable[Order], frame_axis: FrameAxis | None = None) -> str:
    """The value of the option that gives these orders."""
    return "+".join(filter(None, [frame_axis, *map("".join, orders)]))
