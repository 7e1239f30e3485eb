"""The empirical cumulative distribution function (CDF) of a score over the frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ntfas_torch.checks import one_of
from ntfas_torch.metrics import intervals
from ntfas_torch.metrics.metric import Metric, Sample
from ntfas_torch.metrics.user_metric import stored_metrics
from ntfas_torch.results.columns import by_sweep
from ntfas_torch.results.plotting.canvas import literal, new_figure, styled
from ntfas_torch.results.plotting.charts import make_chart
from ntfas_torch.results.plotting.figures import check_readable
from ntfas_torch.results.plotting.labels import setting
from ntfas_torch.results.plotting.legend import add_legend, curve_name
from ntfas_torch.results.plotting.styles import curve_looks
from ntfas_torch.results.table import Row

SUFFIX = "_cdf"
_MARKERS_ON_A_CURVE = 8


def plot_cdf(
    rows: Sequence[Row],
    samples: Sequence[Sample],
    labels: Mapping[str, str],
    name: str,
    bands: bool,
) -> Figure:
    """The figure `name`, such as `nmse_cdf`, with a curve for each row that has the score.

    `samples` holds the frames behind each row. Under `sweep_each`, the first option is shown.
    """
    choices = _distributions(samples)
    metric = choices[one_of("metric", name, choices)]
    # Each row is a whole curve here. Giving all rows one place makes the chart keep them apart.
    placed = [
        ({**row, "place on the axis": 0}, sample) for row, sample in zip(rows, samples, strict=True)
    ]
    values = {
        id(row): np.asarray(metric.in_unit(sample.scores[metric.score], sample), float)
        for row, sample in placed
        if metric.score in sample.scores
    }
    first_sweep, *_ = by_sweep([row for row, _ in placed if id(row) in values]).values()
    chart = make_chart(first_sweep, Metric(metric.title, metric.column), "place on the axis")
    assert chart is not None
    check_readable(chart)

    with styled():
        canvas, all_axes = new_figure(len(chart.panels))
        curves = {curve.key: curve for curve in chart.curves}
        looks = dict(zip(curves, curve_looks([*curves.values()], labels), strict=True))
        entries: dict[str, Line2D] = {}
        notes: dict[str, Line2D] = {}
        for axes, panel in zip(all_axes, chart.panels, strict=True):
            for curve in panel.curves:
                entry, note = curve_name(chart, curve, labels, bounds=True)
                style = looks[curve.key].style()
                _draw_steps(axes, values[id(curve.rows[0])], {**style, "label": entry}, bands)
                entries[entry] = Line2D([], [], **style)
                notes |= {note: Line2D([], [], linestyle="none")} if note else {}
            heading = ", ".join(setting(*pair, labels) for pair in panel.heading)
            axes.set(title=heading, xlabel=literal(metric.title), ylim=(-0.02, 1.02))
            if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
                axes.set_ylabel("CDF over the frames")
        add_legend(canvas, entries | notes)
    return canvas


def _distributions(samples: Sequence[Sample]) -> dict[str, Metric]:
    """By the figure's name. A score is found under its own name, and under those of its metric."""
    found: dict[str, Metric] = {}
    for metric in stored_metrics({name: None for each in samples for name in each.scores}):
        found |= dict.fromkeys((metric.name, metric.column), metric)
        counts = metric.score.replace("_", " ").capitalize() + " in a frame"
        found.setdefault(metric.score, Metric(counts, metric.column, score=metric.score))
    return {name + SUFFIX: metric for name, metric in found.items()}


def _draw_steps(axes: Axes, values: np.ndarray, style: Mapping[str, Any], bands: bool) -> None:
    """Values that are not finite have no place on the axis, but they count among the frames."""
    frames, ordered = len(values), np.sort(values[np.isfinite(values)])
    below = np.count_nonzero(values == -np.inf)
    # The curve starts with a vertical step at the smallest value.
    x = np.concatenate([ordered[:1], ordered])
    counts = below + np.arange(len(x))
    spacing = max(len(x) // _MARKERS_ON_A_CURVE, 1)
    axes.plot(x, counts / frames, drawstyle="steps-post", markevery=(spacing, spacing), **style)
    if bands:
        low, high = intervals.binomial_ends(counts, frames)
        axes.fill_between(x, low, high, step="post", alpha=0.15, linewidth=0, color=style["color"])
