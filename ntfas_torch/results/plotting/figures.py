"""Which figures a run gets, and the files that they go to.

Matplotlib is imported only when a figure is drawn, so a run without figures never waits for it.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import write_text
from ntfas_torch.metrics.builtin import METRICS
from ntfas_torch.metrics.metric import Metric
from ntfas_torch.results.columns import by_sweep, swept_columns, table_metrics
from ntfas_torch.results.delivery import deliver
from ntfas_torch.results.plotting.charts import Chart, View, make_chart, views
from ntfas_torch.results.plotting.parallel import run_all
from ntfas_torch.results.plotting.plot_table import plot_table
from ntfas_torch.results.record import FigureOptions
from ntfas_torch.results.table import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 40

log = logging.getLogger(__name__)


def file_patterns(metric_names: Iterable[str]) -> tuple[str, ...]:
    """The patterns of the files that `draw_results` may write for these metrics."""
    endings = ("", "_vs_*", "_for_*", "_by_user")
    stems = (name + ending for name in metric_names for ending in endings)
    return tuple(f"{stem}.{suffix}" for stem in stems for suffix in ("p[nd][gf]", "dat"))


PATTERNS = file_patterns(name for name, metric in METRICS.items() if metric.heading)


def import_matplotlib() -> None:
    """Import all that drawing needs. A run does this while its workers compute."""
    import_module("ntfas_torch.results.plotting.drawing")
    import_module("matplotlib.backends.backend_pdf")


def draw_results(
    folder: Path,
    rows: Sequence[Row],
    labels: Mapping[str, str],
    against: Sequence[str],
    options: FigureOptions | None = None,
    ending: str = "",
) -> None:
    """Write `<metric>` against the SNR and `<metric>_vs_<name>`, as `.png`, `.pdf` and `.dat`."""
    from ntfas_torch.results.plotting.drawing import draw_chart

    savings = []
    for view, suffixes in _planned(rows, against):
        for metric in (each for each in table_metrics(rows) if each.heading):
            if (chart := make_chart(view.rows, metric, view.against)) is None:
                continue
            stems = [folder / f"{metric.name}{suffix}{ending}" for suffix in suffixes]
            write_numbers = partial(write_text, text=plot_table(chart))
            for stem in stems:
                deliver(stem.with_name(f"{stem.name}.dat"), write_numbers)
            if _is_readable(chart):
                figure = draw_chart(chart, labels, options or FigureOptions())
                savings.append(partial(save, figure, *stems))
            else:
                log.warning(
                    f"A figure against {view.against} would have over {_MOST_CURVES} curves, and "
                    "is left out. Plot its .dat file, or take fewer runs, receivers or SNRs."
                )
    run_all(savings)


def save(figure: "Figure", *stems: Path) -> None:
    """Write the figure as PNG and PDF under each stem."""
    from ntfas_torch.results.plotting import canvas

    canvas.save(figure, *stems)


def plot(
    rows: Sequence[Row],
    labels: Mapping[str, str],
    metric: str,
    against: str,
    options: FigureOptions,
) -> "Figure":
    """One figure, which is not saved. Under `sweep_each`, it is that of the first option."""
    from ntfas_torch.results.plotting.drawing import draw_chart

    shown = _metric_to_plot(rows, metric)
    axes = [name for name in ("snr_db", "seconds") if name in rows[0]] + swept_columns(rows)
    one_of("axis", against, axes)
    view = views([row for row in rows if _has(row, shown.column)], against)[0]
    chart = make_chart(view.rows, shown, view.against)
    assert chart is not None
    check_readable(chart)
    return draw_chart(chart, labels, options)


def check_readable(chart: Chart) -> None:
    if not _is_readable(chart):
        raise InputError(
            f"This figure would have over {_MOST_CURVES} curves. Choose some of the rows with "
            'where, as in where={"snr_db": 10}.'
        )


def _metric_to_plot(rows: Sequence[Row], name: str) -> Metric:
    """The metric of this name, or one that stands for any other column of numbers."""
    from ntfas_torch.results.plotting.labels import axis_name

    metrics = table_metrics(rows)
    by_name = {metric.name: metric for metric in metrics} | {each.column: each for each in metrics}
    for column in rows[0]:
        cells = [row[column] for row in rows if _has(row, column)]
        if column not in by_name and all(type(cell) in (int, float) for cell in cells):
            ends_of_rates = (end for m in metrics if m.is_rate for end in (m.low, m.high))
            title = axis_name([column], {}) if column in swept_columns(rows) else column
            by_name[column] = Metric(title, column, is_rate=column in ends_of_rates)
    present = [key for key, each in by_name.items() if any(_has(row, each.column) for row in rows)]
    if isinstance(name, str) and name in by_name and name not in present:
        raise InputError(f"These results have no {name}. Plot one of: {', '.join(present)}.")
    return by_name[one_of("metric", name, present)]


def _planned(rows: Sequence[Row], against: Sequence[str]) -> list[tuple[View, list[str]]]:
    """The views to draw, each with the endings that its files get after the name of the metric."""
    found: dict[tuple[str, str | None], View] = {}
    suffixes: dict[tuple[str, str | None], set[str]] = defaultdict(set)
    varied = [name for name in by_sweep(rows) if name in rows[0]] if rows else []
    for asked in [*against, *map(str, varied)]:
        for view in views(rows, asked):
            key = view.against, view.varied
            found[key] = view
            own = "" if view.against == "snr_db" else f"_vs_{_in_a_name(view.against)}"
            if view.varied != (view.against if view.against in varied else None):
                own += f"_for_{_in_a_name(view.varied or 'others')}"
            suffixes[key].add(own)
            if asked == "snr_db" and view.varied is None:
                suffixes[key].add("")  # a run's main figure has the plain name, whatever its axis
    return [(view, sorted(suffixes[key])) for key, view in found.items()]


def _in_a_name(option: str) -> str:
    return re.sub(r"[^\w.-]+", "_", option)[:80]


def _has(row: Row, column: str) -> bool:
    return row.get(column) is not None


def _is_readable(chart: Chart) -> bool:
    return max(len(panel.curves) for panel in chart.panels) <= _MOST_CURVES
