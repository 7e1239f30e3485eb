"""Figures in one style, sized for a journal's column and saved as PNG and PDF."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ntfas_torch.io.atomic import atomic_write

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
PANELS_IN_A_ROW = 4
_STYLE: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 9,
    "text.usetex": False,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "grid.color": "#e0e0e0",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
}


@contextmanager
def figure(stem: Path, panels: int = 1) -> Iterator[list[Axes]]:
    """Yield the axes of a new figure, and save it under `stem` with both suffixes."""
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        rows, columns = math.ceil(panels / PANELS_IN_A_ROW), min(panels, PANELS_IN_A_ROW)
        canvas = Figure(figsize=(3.5 * columns, 2.8 * rows), layout="constrained")
        yield [canvas.add_subplot(rows, columns, index + 1) for index in range(panels)]
        # Without a date, the same results give the same bytes.
        for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
            with atomic_write(stem.with_name(f"{stem.name}.{suffix}")) as stream:
                canvas.savefig(
                    stream, format=suffix, dpi=200, bbox_inches="tight", metadata=metadata
                )


def literal(text: object) -> str:
    """A user's text, safe from being typeset as mathematics."""
    return str(text).replace("$", r"\$")
