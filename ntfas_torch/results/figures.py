"""BER, NMSE and spectral efficiency, against the SNR, a swept option or the time taken."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from ntfas_torch.checks import one_of
from ntfas_torch.results.canvas import COLOURS, PANELS_IN_A_ROW, figure, literal
from ntfas_torch.results.rows import swept_columns
from ntfas_torch.results.table import as_text

Row = Mapping[str, Any]

PATTERNS = ("ber*.p[nd][gf]", "nmse*.p[nd][gf]", "spectral_efficiency*.p[nd][gf]")
_METRICS = {
    "ber": ("ber", "Bit error rate"),
    "nmse": ("nmse_db", "NMSE of the cascade (dB)"),
    "spectral_efficiency": ("spectral_efficiency", "Spectral efficiency (bit/s/Hz)"),
}
_AXES = {"snr_db": "SNR (dB)", "seconds": "Time per frame (ms)", "depth": "Iterations"}
_LETTERS = {
    "system.users": "K",
    "system.ports": "N",
    "system.rf_chains": "M",
    "system.ris_elements": "N_r",
    "system.blocks": "I",
    "system.slots": "P",
    "system.symbols": "T",
    "system.references": "R",
}
_CROWDED, _MOST_CURVES, _MOST_PANELS = 8, 40, 16
_MARKERS = ("o", "s", "^", "D", "x", "+", "*", "p")
_SPARE_MARKERS = ".1234h<>dPX"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
# A receiver keeps its look from one figure to the next: colour and marker, and dashes.
_LOOKS: dict[str, tuple[int, str | None, Any]] = {
    "bals": (0, "o", "-"),
    "refined": (1, "s", "-"),
    "tals_npf": (2, "^", "-"),
    "unrolled": (3, "x", "-"),
    "tals_pf": (4, "D", "-"),
    "fast": (5, "+", "-"),
    "data_aided": (6, None, "--"),
    "perfect_csi": (6, None, "-"),
    "random_design": (7, None, ":"),
    "crb": (7, None, "-."),
    "crb_known_symbols": (6, None, ":"),
}

log = logging.getLogger(__name__)


def draw_results(
    folder: Path, rows: Sequence[Row], labels: Mapping[str, str], against: Sequence[str]
) -> None:
    """Write `<metric>.png` and `.pdf` against the SNR, and `<metric>_vs_<name>` against others."""
    for x_name in against:
        suffix = "" if x_name == "snr_db" else "_vs_" + re.sub(r"[^\w.-]+", "_", x_name)[:80]
        for stem, (column, title) in _METRICS.items():
            shown = [row for row in rows if row[column] is not None]
            if not shown:
                continue
            panels = _panels(shown, x_name)
            if max(len(_curves(own, x_name)) for own in panels.values()) > _MOST_CURVES:
                log.warning(
                    f"A figure against {x_name} would have over {_MOST_CURVES} curves, and is left "
                    "out. Plot results.csv yourself, or take fewer runs, receivers or SNRs."
                )
                continue
            with figure(folder / f"{stem}{suffix}", len(panels)) as all_axes:
                legend: dict[str, Line2D] = {}
                for axes, (heading, own) in zip(all_axes, panels.items(), strict=True):
                    axes.sharey(all_axes[0])
                    legend |= _draw(axes, own, labels, x_name, column)
                    axes.set_title(heading, fontsize="medium")
                for axes in all_axes[::PANELS_IN_A_ROW]:
                    axes.set_ylabel(title)
                _add_legend(all_axes, legend)


def plot(rows: Sequence[Row], labels: Mapping[str, str], metric: str, x_name: str) -> Figure:
    """One figure, which is not saved."""
    column, title = _METRICS[one_of("metric", metric, _METRICS)]
    canvas = Figure(layout="constrained")
    axes = canvas.add_subplot(ylabel=title)
    shown = [row for row in rows if row[column] is not None]
    _add_legend([axes], _draw(axes, shown, labels, x_name, column))
    return canvas


def _along(rows: Sequence[Row], x_name: str) -> str:
    """The column that changes along a curve."""
    return [*swept_columns(rows), "snr_db"][0] if x_name == "seconds" else x_name


def _curves(rows: Sequence[Row], x_name: str) -> dict[tuple[str, str], list[Row]]:
    """The rows by receiver and variant, which names the values of the other varying options."""
    varying = [
        name
        for name in (*swept_columns(rows), "snr_db")
        if name != _along(rows, x_name) and len({as_text(row.get(name)) for row in rows}) > 1
    ]
    curves: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        variant = ", ".join(_setting(name, row.get(name)) for name in varying)
        curves[row["receiver"], variant].append(row)
    return curves


def _panels(rows: Sequence[Row], x_name: str) -> dict[str, list[Row]]:
    """The rows by heading: in one panel, or in one for each variant if that would be crowded."""
    curves = _curves(rows, x_name)
    panels: dict[str, list[Row]] = defaultdict(list)
    for (_, variant), points in curves.items():
        panels[variant] += points
    if len(curves) > max(_CROWDED, len(panels)) and 1 < len(panels) <= _MOST_PANELS:
        return panels
    one_snr = len({row["snr_db"] for row in rows}) == 1 and _along(rows, x_name) != "snr_db"
    return {_setting("snr_db", rows[0]["snr_db"]) if one_snr else "": list(rows)}


def _draw(
    axes: Axes, rows: Sequence[Row], labels: Mapping[str, str], x_name: str, column: str
) -> dict[str, Line2D]:
    """Draw one panel, and return its legend."""
    along, curves = _along(rows, x_name), _curves(rows, x_name)
    receivers, variants = (list(dict.fromkeys(part)) for part in zip(*curves, strict=True))
    looks = _receiver_looks(receivers)
    numeric = all(type(row.get(along)) in (int, float) for row in rows)

    legend: dict[str, Line2D] = {}
    used: set[tuple[Any, ...]] = set()
    for (receiver, variant), points in curves.items():
        colour, marker, dashes = looks[receiver]
        index = variants.index(variant)
        if len(receivers) == 1:
            lap, colour = divmod(index, len(COLOURS))
            marker, dashes = _MARKERS[colour], _DASHES[lap % len(_DASHES)]
        elif variant:
            dashes = _DASHES[index % len(_DASHES)]
            markers = (marker or ".", *_SPARE_MARKERS)
            marker = next((each for each in markers if (colour, each, dashes) not in used), ".")
            used.add((colour, marker, dashes))
        style: dict[str, Any] = {"color": COLOURS[colour % len(COLOURS)], "markerfacecolor": "none"}
        if numeric:
            points.sort(key=lambda row: row[along])
        x = np.array([_position(row, x_name, numeric) for row in points])
        y = np.array([row[column] for row in points])
        if column == "ber":
            bounds = np.array([row["ber_high"] for row in points])
            axes.plot(x[y == 0], bounds[y == 0], linestyle="", marker="v", **style)
            y = np.where(y == 0, np.nan, y)
        marker = marker or ("_" if np.isfinite(y).sum() == 1 else None)
        own = [literal(labels[receiver])] if len(receivers) > 1 or not variant else []
        name = ", ".join([*own, variant]).strip(", ")
        name += f" ({literal(receiver)})" if name in legend else ""
        (legend[name],) = axes.plot(x, y, marker=marker, linestyle=dashes, **style)

    if column == "ber":
        axes.set_yscale("log")
        if any(row["ber"] == 0 for row in rows):
            bound = Line2D([], [], ls="", marker="v", color="k", markerfacecolor="none")
            legend["no errors: 95% upper bound"] = bound
    _label_x(axes, x_name, [_position(row, x_name, numeric) for row in rows])
    return legend


def _add_legend(all_axes: Sequence[Axes], legend: Mapping[str, Line2D]) -> None:
    entries, axes = (list(legend.values()), list(legend)), all_axes[0]
    if len(legend) <= 4:
        axes.legend(*entries)
    else:  # a long legend would hide the curves
        columns = 2 * min(len(all_axes), PANELS_IN_A_ROW)
        axes.figure.legend(*entries, loc="upper center", bbox_to_anchor=(0.53, 0), ncols=columns)


def _receiver_looks(receivers: list[str]) -> dict[str, tuple[int, str | None, Any]]:
    taken = {_LOOKS[name][0] for name in receivers if name in _LOOKS}
    free = cycle(sorted(range(len(COLOURS)), key=lambda colour: colour in taken))
    markers = cycle(reversed(_MARKERS))
    return {name: _LOOKS.get(name) or (next(free), next(markers), "-") for name in receivers}


def _position(row: Row, x_name: str, numeric: bool) -> Any:
    if x_name == "seconds":
        return 1e3 * row["seconds"] / row["frames"]
    return row[x_name] if numeric else literal(as_text(row.get(x_name)) or "none")


def _label_x(axes: Axes, x_name: str, positions: list[Any]) -> None:
    name = _AXES.get(x_name) or literal(x_name)
    if x_name in _LETTERS:
        words = x_name.removeprefix("system.").replace("_", " ").capitalize()
        name = f"{words.replace('Rf', 'RF').replace('Ris', 'RIS')} ${_LETTERS[x_name]}$"
    axes.set_xlabel(name)
    if x_name == "snr_db" or isinstance(positions[0], str):
        return
    if min(positions) > 0 and max(positions) >= 10 * min(positions):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        if max(positions) < 300 * min(positions):
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if x_name != "seconds" and len(set(positions)) <= 12:
        axes.set_xticks(sorted(set(positions)), [f"{x:g}" for x in sorted(set(positions))])
        axes.tick_params(axis="x", which="minor", bottom=False)


def _setting(name: str, value: Any) -> str:
    text = literal(as_text(value) or "none")
    if name == "snr_db":
        return f"SNR {text} dB"
    return f"${_LETTERS[name]}$ = {text}" if name in _LETTERS else f"{literal(name)} = {text}"
