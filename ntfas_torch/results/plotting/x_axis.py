"""A chart's x axis: numbers on a linear or a log scale, and other values beside them."""

import re
import textwrap
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ntfas_torch.results.plotting import labels as wording
from ntfas_torch.results.plotting.charts import Chart, Curve, is_number
from ntfas_torch.results.table import as_text

_CHARACTERS_ON_AN_AXIS = 52
_OFF_IS_LEAST = ("direct_db",)


class XAxis:
    """The position of each value. Values such as `inf` and `none` are placed beside the scale.

    Attributes:
        stops: a row for each value, the numbers first and in rising order.
        numbers: how many of them are numbers, and are joined by lines.
    """

    def __init__(self, chart: Chart) -> None:
        self.chart, self.stops, along = chart, chart.stops, chart.along
        numbers = [row[along] for row in self.stops if is_number(along, row.get(along))]
        self.numbers = len(numbers)
        self._timed = chart.against == "seconds"
        spread = np.concatenate([*map(self.places, chart.curves)]) if self._timed else numbers
        self._log = len(spread) > 0 and chart.against not in ("snr_db", *_OFF_IS_LEAST)
        self._log = self._log and min(spread) > 0 and max(spread) >= 10 * min(spread)
        self._wide = self._log and max(spread) >= 300 * min(spread)
        self._long_numbers = self._log and (max(spread) >= 1e4 or min(spread) < 1e-3)

        scaled = np.log(numbers) if self._log and not self._timed else np.array(numbers, float)
        step = np.ptp(scaled) / min(len(scaled) - 1, 6) if len(scaled) > 1 else 1.0
        apart = step * np.arange(1, len(self.stops) - len(scaled) + 1)
        if len(scaled):
            apart = scaled[0] - apart if along in _OFF_IS_LEAST else scaled[-1] + apart
        self._scaled = np.concatenate([scaled, apart])
        self._places = np.exp(self._scaled) if self._log and not self._timed else self._scaled

    def indices(self, curve: Curve) -> np.ndarray:
        """For each point of the curve, the index of its value in `stops`."""
        along = self.chart.along
        order = {as_text(row.get(along)): index for index, row in enumerate(self.stops)}
        return np.array([order[as_text(row.get(along))] for row in curve.rows])

    def places(self, curve: Curve) -> np.ndarray:
        if self._timed:
            return 1e3 * curve.values("seconds") / curve.values("frames")
        return self._places[self.indices(curve)]

    def label(self, axes: Axes, labels: Mapping[str, str], share: float) -> None:
        """Set the scale, ticks and label. `share` is the panel's width over a journal column's."""
        companions = [] if self._timed else list(self.chart.companions)
        columns = [self.chart.against, *companions]
        axes.set_xlabel(wording.axis_name(columns, labels))
        if self._log:
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
            if not self._long_numbers:  # those keep Matplotlib's ticks, at the powers of ten
                axes.xaxis.set_major_formatter("{x:g}")
                axes.xaxis.set_major_locator(LogLocator(subs=(1,) if self._wide else (1, 2, 5)))
        if self._timed:
            return
        # A curve of error rates may end early, but the axis shows every value that was simulated.
        span = float(np.ptp(self._scaled)) or 1.0
        margin = 0.04 * span if self.numbers > 1 else 0.5
        ends = np.array([self._scaled.min() - margin, self._scaled.max() + margin])
        axes.set_xlim(*(np.exp(ends) if self._log else ends))

        ticks = self._spaced_stops(span / share / _CHARACTERS_ON_AN_AXIS)
        if len(ticks) < len(self.stops) == self.numbers and not companions:
            if not self._log:
                whole = bool(np.all(self._places % 1 == 0))
                axes.xaxis.set_major_locator(
                    MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole)
                )
            return
        texts = []
        for row in (self.stops[index] for index in ticks):
            main, *others = (wording.value_text(name, row.get(name)) for name in columns)
            texts.append(f"{main}\n({', '.join(others)})" if others else main)
        axes.set_xticks(self._places[ticks], texts, linespacing=1.1)
        axes.tick_params(axis="x", which="minor", bottom=False, top=False)
        if not self.numbers:
            _fit_words(axes, int(_CHARACTERS_ON_AN_AXIS * share / len(ticks)))

    def _spaced_stops(self, character: float) -> list[int]:
        """The stops that get a tick: numbers whose labels do not overlap, and all other values."""
        along, kept = self.chart.along, [0] if self.numbers else []
        widths = [len(f"{row[along]:g}") for row in self.stops[: self.numbers]]
        for index in range(1, self.numbers):
            # Half the width of both labels, plus a space. A digit is wider than an average letter.
            gap = character * max(3.4, 0.6 * (widths[index] + widths[kept[-1]]) + 1)
            if self._scaled[index] - self._scaled[kept[-1]] >= gap:
                kept.append(index)
        return kept + list(range(self.numbers, len(self.stops)))


def _fit_words(axes: Axes, room: int) -> None:
    """Break the ticks' texts into lines of `room` characters, or slant them if a word is longer."""
    texts = [label.get_text() for label in axes.get_xticklabels()]
    if max(len(word) for text in texts for word in [*text.split(), ""]) > room:
        axes.set_xticks(axes.get_xticks(), texts, rotation=35, ha="right", rotation_mode="anchor")
    else:
        parts = [re.split(r"\n|(?<=,) " if len(text) > room else r"\n", text) for text in texts]
        lines = ["\n".join(textwrap.fill(part, room) for part in own) for own in parts]
        axes.set_xticks(axes.get_xticks(), lines, linespacing=1.1)
