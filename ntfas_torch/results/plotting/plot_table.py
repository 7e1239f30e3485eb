"""A figure's numbers, as a wide table that pgfplots, gnuplot and MATLAB read."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from ntfas_torch.results.plotting.charts import Chart
from ntfas_torch.results.table import aligned, as_text


def plot_table(chart: Chart) -> str:
    """A line for each value on the axis, and for each curve its value and its interval's ends.

    Spaces separate the cells, so no cell contains one. A point that was not simulated is `nan`.
    """
    along, metric, stops = chart.along, chart.metric, chart.stops
    columns = {name: [row.get(name) for row in stops] for name in (along, *chart.companions)}
    table = {_column_name(name): _axis_cells(values) for name, values in columns.items()}
    if not all(type(value) in (int, float) for value in columns[along]):
        table = {"index": [str(index) for index in range(len(stops))], **table}
    fields = {"": metric.column, "_low": metric.low, "_high": metric.high}
    for panel in chart.panels:
        for curve in panel.curves:
            variant = curve.variant + (panel.heading if len(chart.panels) > 1 else ())
            settings = (
                f"{name.rpartition('.')[2]}_{as_text(value) or 'none'}" for name, value in variant
            )
            name = _column_name("_".join([curve.receiver, *settings]))
            while any(name + ending in table for ending in fields):
                name += "_"
            points = {as_text(row.get(along)): row for row in curve.rows}
            rows = [points.get(as_text(value), {}) for value in columns[along]]
            for ending, column in fields.items():
                table[name + ending] = [_number(row.get(column)) for row in rows]
            if chart.against == "seconds":
                times = (1e3 * row["seconds"] / row["frames"] if row else None for row in rows)
                table[f"{name}_ms"] = [*map(_number, times)]
    return (
        aligned([dict(zip(table, line, strict=True)) for line in zip(*table.values(), strict=True)])
        + "\n"
    )


def _number(value: float | None) -> str:
    return f"{math.nan if value is None else value:.6g}"


def _axis_cells(values: Sequence[Any]) -> list[str]:
    """Values that differ stay different. If their cells do not, each gets its line's index."""
    cells = [_axis_cell(value) for value in values]
    if len(set(cells)) < len({as_text(value) for value in values}):
        return [f"{cell}({index})" for index, cell in enumerate(cells)]
    return cells


def _axis_cell(value: Any) -> str:
    """pgfplots typesets these cells, so a hyphen replaces each sign that TeX would act on."""
    if type(value) in (int, float):
        return as_text(value)
    text = _in_ascii(as_text(value)).strip("[]").replace(",", ";")
    return re.sub(r"[^A-Za-z0-9.+*/:;()-]+", " ", text).strip().replace(" ", "-") or "none"


def _column_name(text: str) -> str:
    """Without spaces, and without any sign that means something to TeX or to pgfplots' keys."""
    return re.sub(r"[^\w.-]+", "_", _in_ascii(text)).strip("_") or "none"


def _in_ascii(text: str) -> str:
    """Accents are dropped, and so are the characters that have no ASCII form."""
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
