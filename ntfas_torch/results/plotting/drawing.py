"""Drawing a chart."""

import math
from collections.abc import Iterator, Mapping, Sequence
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
from ntfas_torch.results.plotting.styles import INK, Look, curve_looks, marker_turns, set_apart
from ntfas_torch.results.plotting.x_axis import XAxis
from ntfas_torch.results.record import FigureOptions

_FAINT = 0.4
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
        self.has_noise = any(np.isfinite(curve.values("snr_db")).any() for curve in chart.curves)
        # Between SNRs the levels differ by far more than the curves of one panel do.
        headings = {dict(panel.heading).get("snr_db") for panel in chart.panels}
        self.one_scale = len(headings) == 1
        # With no error anywhere, the bounds are all that there is to show.
        self.bounds = self.metric.is_rate and (options.bounds or not len(self.shown(chart.curves)))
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
            if self.metric.is_rate:  # also after sharey, which leaves the points' places linear
                axes.set(yscale="log", ylim=self.decades(panel))
                axes.yaxis.set_minor_formatter(NullFormatter())
            for curve, marked in zip(panel.curves, self.marked(panel, looks), strict=True):
                self.draw_curve(axes, curve, looks[curve.key], marked)
            self.axis.label(axes, self.labels, share=min(2 / columns, 1))
            heading = ", ".join(wording.setting(*pair, self.labels) for pair in panel.heading)
            axes.set(title=heading, ylabel="" if index % columns else self.metric.title)
        add_legend(canvas, self.entries | self.notes)
        return canvas

    def heights(self, curve: Curve) -> np.ndarray:
        """The curve's values, with NaN for those that have no place on the axis."""
        values = curve.values(self.metric.column)
        hidden = ~np.isfinite(values) | (self.metric.is_rate & (values == 0))
        if self.metric.column == "nmse_db" and self.has_noise:
            hidden |= np.isinf(curve.values("snr_db")) & (values < _ROUNDING_DB)
        return np.where(hidden, np.nan, values)

    def shown(self, curves: Sequence[Curve]) -> np.ndarray:
        heights = np.concatenate([self.heights(curve) for curve in curves])
        return heights[np.isfinite(heights)]

    def on_scale_of(self, panel: Panel) -> Sequence[Curve]:
        """The curves that set the panel's y axis. One with nothing to show takes that of all."""
        own = not self.one_scale and len(self.shown(panel.curves))
        return panel.curves if own else self.chart.curves

    def relative_heights(self, panel: Panel) -> np.ndarray:
        """(C, X) at the stops of the x axis, as a share of the y axis. NaN where none can meet."""
        lines = np.full((len(panel.curves), len(self.axis.stops)), np.nan)
        shown = self.shown(self.on_scale_of(panel))
        if len(shown) and self.chart.against != "seconds":
            rate = self.metric.is_rate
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
        """By the curves' keys. They are compared over all panels, since those share one legend."""
        curves = {curve.key: curve for curve in self.chart.curves}
        shape = len(self.chart.panels), len(self.axis.stops)
        lines = {key: np.full(shape, np.nan) for key in curves}
        for index, panel in enumerate(self.chart.panels):
            for curve, line in zip(panel.curves, self.relative_heights(panel), strict=True):
                lines[curve.key][index] = line
        looks = set_apart(curve_looks([*curves.values()], self.labels), [*lines.values()])
        return dict(zip(curves, looks, strict=True))

    def marked(self, panel: Panel, looks: Mapping[str, Look]) -> Iterator[np.ndarray]:
        """For each curve, the points of its line that get a marker."""
        lines = self.relative_heights(panel)
        lines[[looks[curve.key].marker is None for curve in panel.curves]] = np.nan
        for curve, turns in zip(panel.curves, marker_turns(lines), strict=True):
            yield turns[self.axis.indices(curve)]

    def draw_curve(self, axes: Axes, curve: Curve, look: Look, marked: np.ndarray) -> None:
        x, y = self.axis.places(curve), self.heights(curve)
        low, high = curve.values(self.metric.low), curve.values(self.metric.high)
        # Values that are no numbers have nothing between them, unless they make no difference.
        level = not self.axis.numbers and self.chart.against != "seconds" and np.ptp(y) == 0
        joined = np.isfinite(y) & ((self.axis.indices(curve) < self.axis.numbers) | level)
        links = joined[:-1] & joined[1:]
        linked = _ends_of(links)
        # The interval reaches below half the rate with about ten independent errors or fewer.
        few = (low < y / 2) & self.metric.is_rate
        line, point = look.style(), look.point_style()

        name, note = curve_name(self.chart, curve, self.labels, self.bounds)
        axes.plot(x, np.where(linked & ~few, y, np.nan), markevery=marked, label=name, **line)
        _plot_points(axes, x, y, np.isfinite(y) & ~linked & ~few, point)
        if not marked.all():  # in a crowd, the lines of the others would cover them
            _plot_points(axes, x, y, linked & ~few & marked, point | {"zorder": 2.5})
        if few.any():
            weak = _ends_of(links & (few[:-1] | few[1:]))
            axes.plot(
                x, np.where(weak, y, np.nan), alpha=_FAINT, **replace(look, marker=None).style()
            )
            _plot_points(axes, x, y, few & (~linked | bool(look.marker)), point | {"alpha": _FAINT})
            self.note("faint: few errors", marker="o", alpha=_FAINT)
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

    def note(self, text: str, marker: str | None = None, **style: Any) -> None:
        self.notes[text] = Line2D([], [], **Look(INK, marker, "none").style(), **style)


def _plot_points(
    axes: Axes, x: np.ndarray, y: np.ndarray, chosen: np.ndarray, style: Mapping[str, Any]
) -> None:
    if chosen.any():
        axes.plot(x[chosen], y[chosen], **style)


def _ends_of(links: np.ndarray) -> np.ndarray:
    """The points (X,) that one of these links (X - 1,) between neighbours touches."""
    return np.r_[links, False] | np.r_[False, links]
