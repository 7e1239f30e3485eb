"""The legend: what each curve is called, and a place where it hides none."""

import textwrap
from collections.abc import Mapping

from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ntfas_torch.results.columns import ignored_options
from ntfas_torch.results.plotting import labels as wording
from ntfas_torch.results.plotting.canvas import literal
from ntfas_torch.results.plotting.charts import Chart, Curve
from ntfas_torch.results.table import Row

_LONGEST_LINE = 56


def curve_name(
    chart: Chart, curve: Curve, labels: Mapping[str, str], bounds: bool
) -> tuple[str, str]:
    """A curve's entry, and the footnote that it refers to, if any."""
    receivers = {each.receiver for each in chart.curves}
    name, note = literal(labels[curve.receiver]), ""
    if sum(labels[each] == labels[curve.receiver] for each in receivers) > 1:
        name += f" ({literal(curve.receiver)})"
    rows = [row for each in chart.curves if each.key == curve.key for row in each.rows]
    # Only bounds get a star: under an effect that its model lacks, a bound may not hold.
    bound_rows = [row for each in chart.curves for row in each.rows if _is_bound(row)]
    if ignored_options([row for row in rows if _is_bound(row)]):
        name, note = f"{name}*", f"* ignores {wording.in_words(ignored_options(bound_rows))}"
    parts = [wording.setting(*pair, labels) for pair in curve.variant]
    name = ", ".join(parts if parts and len(receivers) == 1 and not note else [name, *parts])
    if chart.metric.is_rate and not bounds and not any(row[chart.metric.column] for row in rows):
        name += " (no errors)"
    return name, note


def add_legend(canvas: Figure, entries: Mapping[str, Line2D]) -> None:
    """Put the legend below the axes, in as many columns as fit, and enlarge the figure for it."""
    # Matplotlib would leave out a label that starts with an underscore.
    names = [_wrapped(f" {name}" if name.startswith("_") else name) for name in entries]
    ruler = RendererAgg(1, 1, canvas.dpi)
    most = min(len(entries), 3 if len(canvas.axes) == 1 else 6)
    # A number of columns is only worth trying if it saves a line.
    lines = {-(-len(entries) // count): count for count in range(most, 0, -1)}
    for columns in lines.values():
        legend = canvas.legend(entries.values(), names, loc="outside lower center", ncols=columns)
        box = legend.get_window_extent(ruler)
        if box.width <= 0.98 * canvas.bbox.width or columns == 1:
            canvas.set_figheight(canvas.get_figheight() + box.height / canvas.dpi)
            return
        legend.remove()


def _is_bound(row: Row) -> bool:
    return row.get("nmse_db") is not None and all(
        row.get(name) is None for name in ("ber", "iterations")
    )


def _wrapped(name: str) -> str:
    return textwrap.fill(name, _LONGEST_LINE, break_long_words=False, break_on_hyphens=False)
