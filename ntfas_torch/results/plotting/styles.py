"""Colours, markers and dashes: the same for a receiver in every figure, and never two alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np

from ntfas_torch.results.plotting.canvas import COLOURS
from ntfas_torch.results.plotting.charts import Curve
from ntfas_torch.results.table import as_text

INK, _GREY, _PALE = COLOURS[6], COLOURS[7], "#b0b0b0"
_MARKERS = "os^Dx+*p<>hXP12"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_OVERLAYS = ((0, (4, 4)), (0, (1.2, 3)), (2, (2, 6)), (0, (1, 6)))
"""Dashes through which the curves beneath stay visible."""
_CLOSE = 0.012
"""Curves coincide if they are closer than this share of the y axis: about a line's width."""


@dataclass(frozen=True)
class Look:
    """`width` and `size` are relative to the style's line and marker."""

    colour: Any
    marker: str | None
    dashes: Any = "-"
    width: float = 1.0
    size: float = 1.0

    def style(self) -> dict[str, Any]:
        """As the arguments of `plot`. Markers are hollow, so that none hides another."""
        settings: Any = matplotlib.rcParams
        return {
            "color": settings["text.color"] if self.colour == INK else self.colour,
            "marker": self.marker,
            "linestyle": self.dashes,
            "linewidth": self.width * settings["lines.linewidth"],
            "markersize": self.size * settings["lines.markersize"],
            "markeredgewidth": (1.35 if self.marker in ("+", "x") else 1)
            * settings["lines.markeredgewidth"],
            "markerfacecolor": "none",
            "zorder": 1.9 if self.width > 1 else 2,
        }

    def point_style(self) -> dict[str, Any]:
        """For a point on its own. Without a marker, a short piece of the line stands for it."""
        style: dict[str, Any] = self.style() | {"linestyle": "none"}
        dash = {"markeredgewidth": style["linewidth"], "markersize": 2.5 * style["markersize"]}
        return style if self.marker else style | dash | {"marker": "_"}


# Genies and bounds have no marker. Those that other curves often reach are wide and drawn beneath.
_LOOKS = {
    "bals": Look(COLOURS[0], "o", size=1.2),
    "refined": Look(COLOURS[1], "s"),
    "tals_npf": Look(COLOURS[2], "^"),
    "unrolled": Look(COLOURS[3], "x"),
    "tals_pf": Look(COLOURS[4], "D", size=0.9),
    "fast": Look(COLOURS[5], "+", size=1.2),
    "tracking": Look(COLOURS[8], "d", size=1.1),
    "turbo": Look(COLOURS[9], "*", size=1.4),
    "pilots": Look(COLOURS[10], ">"),
    "data_aided": Look(INK, None, "--"),
    "perfect_csi": Look(_PALE, None, width=2.4),
    "random_design": Look(_GREY, None, ":"),
    "crb": Look(_GREY, None, "-."),
    "crb_known_symbols": Look(_PALE, None, (0, (1, 0.6)), width=2.4),
}


def curve_looks(curves: Sequence[Curve], receivers: Iterable[str]) -> list[Look]:
    """The looks of one panel's curves. `receivers` are all those of the run."""
    palette = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", COLOURS)
    own = _receiver_looks(list(receivers), palette)
    variants = list(dict.fromkeys(as_text(curve.variant) for curve in curves if curve.variant))
    alone = len({curve.receiver for curve in curves if curve.variant}) == 1
    # If only one receiver has variants, they can also differ in colour.
    taken = [own[curve.receiver] for curve in curves if not curve.variant]
    colours = [each for each in palette if all(each != look.colour for look in taken)] or palette
    markers = [each for each in _MARKERS if all(each != look.marker for look in taken)] or ["."]
    looks: list[Look] = []
    for curve in curves:
        look = own[curve.receiver]
        if curve.variant:
            index = variants.index(as_text(curve.variant))
            look = replace(look, dashes=_DASHES[index % len(_DASHES)])
            if alone:
                lap, colour = divmod(index, len(colours))
                marker = markers[index % len(markers)]
                look = Look(colours[colour], marker, _DASHES[lap % len(_DASHES)])
        spares = (replace(look, marker=marker) for marker in (look.marker, *_MARKERS))
        looks.append(next((each for each in spares if each not in looks), look))
    return looks


def set_apart(looks: Sequence[Look], lines: Sequence[np.ndarray]) -> list[Look]:
    """Give dashes and a larger marker to each curve that would hide an earlier one.

    `lines` (C, X) are the curves' heights as a share of the axis, and NaN where they have no point.
    """
    result: list[Look] = []
    for look, line in zip(looks, lines, strict=True):
        hidden = [
            other
            for other, beneath in zip(result, lines, strict=False)
            if other.width == look.width and _coincide(line, beneath)
        ]
        if hidden and look.dashes == "-":
            look = replace(look, dashes=_OVERLAYS[(len(hidden) - 1) % len(_OVERLAYS)])
        alike = sum(other.marker == look.marker for other in hidden)
        result.append(replace(look, size=look.size * (1 + 0.7 * min(alike, 3))))
    return result


def _coincide(first: np.ndarray, second: np.ndarray) -> bool:
    gaps = np.abs(first - second)
    gaps = gaps[np.isfinite(gaps)]
    return len(gaps) > 0 and bool(np.mean(gaps < _CLOSE) >= 0.5)


def _receiver_looks(receivers: Sequence[str], palette: Sequence[Any]) -> dict[str, Look]:
    known = [_LOOKS[name] for name in receivers if name in _LOOKS]
    taken = {INK, _GREY, *(look.colour for look in known)}
    ours = tuple(palette) == COLOURS
    colours = cycle(sorted(palette, key=lambda colour: colour in taken) if ours else palette)
    markers = cycle(sorted(_MARKERS, key=lambda each: any(each == look.marker for look in known)))
    looks = {}
    for name in receivers:
        look = _LOOKS.get(name) or Look(None, next(markers))
        recoloured = look.colour is None or (look.marker is not None and not ours)
        looks[name] = replace(look, colour=next(colours)) if recoloured else look
    return looks
