"""Drawing a chart."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from ntfas_torch.results.plotting import labels as wording
from ntfas_torch.results.plotting.canvas import literal, new_figure, styled
from ntfas_torch.results.plotting.charts import Chart, Curve, Panel
from ntfas_torch.results.plotting.legend import add_legend, curve_name
from ntfas_torch.results.plotting.styles import INK, Look, curve_looks, set_apart
from ntfas_torch.results.plotting.x_axis import XAxis
from ntfas_torch.results.record import FigureOptions

_ROUNDING_DB = -100
"""Without noise, an NMSE below this is rounding error, and would squeeze the curves."""


def draw_chart(chart: Chart, labels: Mapping[str, str], options: FigureOptions) -> Figure:
    """The figure of a chart. `labels` are those of all the run's receivers."""
    with styled():
        return _Drawing(chart, labels, options).figure()


class _Drawing:
    def __init__(self, chart: Chart, labels: Mapping[str, str], options: FigureOptions) -> None:
        self.chart, self.metric, self.labels = chart, chart.metric, labels
        self.axis = XAxis(chart)
        # A column without a title of its own has the name that the user gave it.
        is_bare = self.metric.title == self.metric.column
        self.title = literal(self.metric.title) if is_bare else self.metric.title
        self.has_noise = any(np.isfinite(curve.values("snr_db")).any() for curve in chart.curves)
        # Panels at different SNRs get their own y axes, because their levels are far apart.
        headings = {dict(panel.heading).get("snr_db") for panel in chart.panels}
        self.one_scale = len(headings) == 1
        self.is_log = self.metric.is_rate and any(
            (curve.values(column) > 0).any()
            for curve in chart.curves
            for column in (self.metric.column, self.metric.high)
        )
        # If no point has an error, the upper bounds are all that there is to show.
        self.bounds = self.is_log and (options.bounds or not len(self.shown(chart.curves)))
        self.bands = options.bands
        self.entries: dict[str, Line2D] = {}
        self.notes: dict[str, Line2D] = {}

    def figure(self) -> Figure:
        canvas, all_axes = new_figure(len(self.chart.panels))
        columns = all_axes[0].get_gridspec().ncols  # type: ignore[union-attr]
        looks = self.looks()
        for index, (axes, panel) in enumerate(zip(all_axes, self.chart.panels, strict=True)):
            if index and self.one_scale:
                axes.sharey(all_axes[0])
                axes.tick_params(which="both", labelleft=index % columns == 0)
            if self.is_log:  # sharey alone would place the points on a linear scale
                axes.set(yscale="log", ylim=self.decades(panel))
                axes.yaxis.set_minor_formatter(NullFormatter())
            for curve in panel.curves:
                self.draw_curve(axes, curve, looks[curve.key])
            self.axis.label(axes, self.labels, share=min(2 / columns, 1))
            heading = ", ".join(wording.setting(*pair, self.labels) for pair in panel.heading)
            axes.set(title=heading, ylabel="" if index % columns else self.title)
        add_legend(canvas, self.entries | self.notes)
        return canvas

    def heights(self, curve: Curve) -> np.ndarray:
        """The curve's values, with NaN for those that have no place on the axis."""
        values = curve.values(self.metric.column)
        hidden = ~np.isfinite(values) | (self.is_log & (values == 0))
        if self.metric.column == "nmse_db" and self.has_noise:
            hidden |= np.isinf(curve.values("snr_db")) & (values < _ROUNDING_DB)
        return np.where(hidden, np.nan, values)

    def shown(self, curves: Sequence[Curve]) -> np.ndarray:
        heights = np.concatenate([self.heights(curve) for curve in curves])
        return heights[np.isfinite(heights)]

    def on_scale_of(self, panel: Panel) -> Sequence[Curve]:
        """The curves that set the panel's y axis. An empty panel takes the axis of all curves."""
        own = not self.one_scale and len(self.shown(panel.curves))
        return panel.curves if own else self.chart.curves

    def relative_heights(self, panel: Panel) -> np.ndarray:
        """The heights (curves, x values) as a share of the y axis, to find curves that coincide."""
        lines = np.full((len(panel.curves), len(self.axis.stops)), np.nan)
        shown = self.shown(self.on_scale_of(panel))
        if len(shown) and self.chart.against != "seconds":
            rate = self.is_log
            span = np.ptp(np.log10(self.decades(panel)) if rate else shown) or 1
            for line, curve in zip(lines, panel.curves, strict=True):
                heights = self.heights(curve)
                line[self.axis.indices(curve)] = (np.log10(heights) if rate else heights) / span
        return lines

    def decades(self, panel: Panel) -> tuple[float, float]:
        """The limits of an axis of error rates."""
        curves = self.on_scale_of(panel)
        ends = [self.shown(curves)]
        for curve in curves:
            drawn = np.where(curve.values(self.metric.column) == 0, self.bounds, self.bands)
            ends.append(curve.values(self.metric.high)[drawn])
        low, high = (math.log10(pick(np.concatenate(ends))) for pick in (np.nanmin, np.nanmax))
        return 10.0 ** math.floor(low - 0.08), 10 ** max(math.ceil(high), high + 0.12)

    def looks(self) -> dict[str, Look]:
        """The look of each curve, by its key. It is the same in all panels: they share a legend."""
        curves = {curve.key: curve for curve in self.chart.curves}
        shape = len(self.chart.panels), len(self.axis.stops)
        lines = {key: np.full(shape, np.nan) for key in curves}
        for index, panel in enumerate(self.chart.panels):
            for curve, line in zip(panel.curves, self.relative_heights(panel), strict=True):
                lines[curve.key][index] = line
        looks = set_apart(curve_looks([*curves.values()], self.labels), [*lines.values()])
        return dict(zip(curves, looks, strict=True))

    def draw_curve(self, axes: Axes, curve: Curve, look: Look) -> None:
        x, y = self.axis.places(curve), self.heights(curve)
        low, high = curve.values(self.metric.low), curve.values(self.metric.high)
        # No line joins values such as "rayleigh" and "rician", unless the curve is flat.
        level = not self.axis.numbers and self.chart.against != "seconds" and np.ptp(y) == 0
        joined = np.isfinite(y) & ((self.axis.indices(curve) < self.axis.numbers) | level)
        linked = _ends_of(joined[:-1] & joined[1:])
        line, point = look.style(), look.point_style()

        name, note = curve_name(self.chart, curve, self.labels, self.bounds)
        axes.plot(x, np.where(linked, y, np.nan), label=name, **line)
        _plot_points(axes, x, y, np.isfinite(y) & ~linked, point)
        if self.bounds and (clean := curve.values(self.metric.column) == 0).any():
            _plot_points(axes, x, high, clean, replace(look, marker="v").point_style())
            self.note(f"no errors: {literal('95%')} upper bound", marker="v")
        if self.bands:
            shade, alone = {"color": line["color"], "zorder": 1.5}, np.isfinite(y) & ~linked
            axes.fill_between(x, low, high, linked.tolist(), alpha=0.15, linewidth=0, **shade)
            axes.vlines(x[alone], low[alone], high[alone], alpha=0.5, **shade)
        if note:
            self.note(note)
        if linked.any() or name not in self.entries:
            self.entries[name] = Line2D([], [], **(line if linked.any() else point))

    def note(self, text: str, marker: str | None = None) -> None:
        self.notes[text] = Line2D([], [], **Look(INK, marker, "none").style())


def _plot_points(
    axes: Axes, x: np.ndarray, y: np.ndarray, chosen: np.ndarray, style: Mapping[str, Any]
) -> None:
    if chosen.any():
        axes.plot(x[chosen], y[chosen], **style)


def _ends_of(links: np.ndarray) -> np.ndarray:
    """Which points (X,) lie at an end of a line segment, given the segments drawn (X - 1,)."""
    return np.r_[links, False] | np.r_[False, links]
