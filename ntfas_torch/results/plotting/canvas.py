"""Figures sized for a journal's columns, in the user's style where there is one."""

import io
import logging
import math
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ntfas_torch.io.atomic import atomic_write
from ntfas_torch.results.delivery import deliver
from ntfas_torch.results.table import printable

# Okabe and Ito's colours and three of Tol's, which colour-blind readers can tell apart.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777"),
    *("#882255", "#332288", "#999933"),
)
PANELS_IN_A_ROW = 4
_TWO_COLUMNS = 7.16 / 3.5
_TYPEFACE: dict[str, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
}
_STYLE: dict[str, Any] = {
    "figure.figsize": (3.5, 2.6),
    "savefig.dpi": 200,
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "axes.titlesize": "medium",
    "axes.prop_cycle": cycler(color=COLOURS),
    "grid.color": "#e0e0e0",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.9,
    "legend.fontsize": "small",
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 2.6,
    "legend.labelspacing": 0.3,
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
    "ps.fonttype": 42,
}
_TEX = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$"}

log = logging.getLogger(__name__)


class Canvas(Figure):
    """A figure that is saved in our style. Notebooks show it, although pyplot does not hold it."""

    def savefig(self, fname: Any, **options: Any) -> None:
        with styled():
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=150)
        return image.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    """Our style, for each setting that the user has left at Matplotlib's default."""
    own_typeface = any(map(_is_set, (*_TYPEFACE, "font.serif", "font.sans-serif", "text.usetex")))
    style: Any = {key: value for key, value in _STYLE.items() if not _is_set(key)}
    style |= {} if own_typeface else _TYPEFACE
    if matplotlib.rcParams["text.usetex"] and not shutil.which("latex"):
        log.warning(
            "Your Matplotlib style asks for LaTeX, which is not installed, and is not used."
        )
        style["text.usetex"] = False
    fonts = logging.getLogger("fontTools")  # it reports each glyph that goes into a PDF
    level = fonts.level
    fonts.setLevel(logging.ERROR)
    try:
        with matplotlib.rc_context(style), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            yield
    finally:
        fonts.setLevel(level)


def new_figure(panels: int) -> tuple[Figure, list[Axes]]:
    """One column wide, or two for several panels. Call it, and draw, within `styled`."""
    rows = math.ceil(panels / PANELS_IN_A_ROW)
    columns = math.ceil(panels / rows)
    width, height = matplotlib.rcParams["figure.figsize"]
    size = (width, height) if panels == 1 else (_TWO_COLUMNS * width, 0.9 * height * rows)
    canvas = Canvas(figsize=size, layout="constrained")
    return canvas, [canvas.add_subplot(rows, columns, index + 1) for index in range(panels)]


def save(canvas: Figure, *stems: Path) -> None:
    """Write the figure as PNG and PDF under each stem."""
    # Without a date, the same results give the same bytes.
    for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
        image = io.BytesIO()
        canvas.savefig(image, format=suffix, metadata=metadata)
        canvas.set_layout_engine("none")  # laying out costs more than drawing, and once is enough
        for stem in stems:
            deliver(stem.with_name(f"{stem.name}.{suffix}"), partial(_write, image.getvalue()))


@contextmanager
def figure(stem: Path, panels: int = 1) -> Iterator[list[Axes]]:
    """Yield the axes of a new figure, and save it under `stem` with both suffixes."""
    with styled():
        canvas, all_axes = new_figure(panels)
        yield all_axes
        save(canvas, stem)


def literal(text: object) -> str:
    """A user's text, safe from being typeset as mathematics, or run as LaTeX."""
    text = "\n".join(map(printable, str(text).split("\n")))
    if matplotlib.rcParams["text.usetex"]:
        return re.sub(r"[\\^~<>$&%#_{}]", lambda sign: _TEX.get(sign[0], f"\\{sign[0]}"), text)
    return text.replace("$", r"\$")


def _is_set(key: Any) -> bool:
    return bool(matplotlib.rcParams[key] != matplotlib.rcParamsDefault[key])


def _write(content: bytes, path: Path) -> None:
    with atomic_write(path) as stream:
        stream.write(content)
