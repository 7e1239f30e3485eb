"""What a figure shows: the rows, sorted into panels and curves."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ntfas_torch.metrics.metric import Metric
from ntfas_torch.results.columns import asked, by_sweep, swept_columns, varying_columns
from ntfas_torch.results.table import Row, as_text

Variant = tuple[tuple[str, Any], ...]
"""Options and their values, which tell a curve from the other curves of the same receiver."""

_CROWDED, _MOST_PANELS = 8, 16


@dataclass(frozen=True)
class Curve:
    """One receiver's rows, in the order of the axis, at the values that `variant` gives."""

    receiver: str
    variant: Variant
    rows: Sequence[Row]

    @property
    def key(self) -> str:
        """The same for the corresponding curves of all panels, which share one legend entry."""
        return repr((self.receiver, self.variant))

    def values(self, column: str) -> np.ndarray:
        return np.array([row.get(column) for row in self.rows], float)


@dataclass(frozen=True)
class Panel:
    heading: Variant
    curves: Sequence[Curve]


@dataclass(frozen=True)
class Chart:
    """A figure's content.

    Attributes:
        against: the x axis: a column, or `seconds` for the time per frame.
        along: the column that changes along a curve. It differs from `against` only for the time.
        companions: options that change together with it. They are shown at the ticks of the axis.
    """

    metric: Metric
    against: str
    along: str
    companions: Sequence[str]
    panels: Sequence[Panel]

    @property
    def curves(self) -> list[Curve]:
        return [curve for panel in self.panels for curve in panel.curves]

    @property
    def stops(self) -> list[Row]:
        """One row for each value on the axis, in its order."""
        rows = [row for curve in self.curves for row in curve.rows]
        return _in_order(
            list({as_text(row.get(self.along)): row for row in rows}.values()), self.along
        )


class View(NamedTuple):
    """Rows that may share a figure, and its axis. `varied` is their option under `sweep_each`."""

    against: str
    varied: str | None
    rows: Sequence[Row]


def views(rows: Sequence[Row], against: str) -> list[View]:
    """The figures to draw when the user asks for the x axis `against`.

    Each option of `sweep_each` gets its own figure. If the run has a single SNR, a swept option
    takes the place of the SNR on the x axis.
    """
    found, sweeps = [], by_sweep(rows)
    for varied, own in sweeps.items():
        options = [varied] if varied in own[0] else varying_columns(own)
        if against == "snr_db" and len({row["snr_db"] for row in own}) == 1:
            found += [View(str(name), varied, own) for name in options[:1] or [against]]
        elif against == "seconds" and "seconds" not in own[0]:
            continue  # single users have no time of their own
        elif varied == against or against not in sweeps:
            found.append(View(against, varied, own))
    return found


def make_chart(rows: Sequence[Row], metric: Metric, against: str) -> Chart | None:
    """The chart of one view's rows, or None if none of them has the metric."""
    rows = [row for row in rows if row.get(metric.column) is not None]
    if not rows:
        return None
    several_snrs = len({row["snr_db"] for row in rows}) > 1
    varying = varying_columns(rows) + ["snr_db"] * several_snrs
    along = [*varying, "snr_db"][0] if against == "seconds" else against
    companions = [
        name for name in swept_columns(rows) if along != "snr_db" and _follows(rows, name, along)
    ]
    splitting = [name for name in varying if name not in (along, *companions)]

    groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        groups[row["receiver"], *(as_text(asked(row, name)) for name in splitting)].append(row)
    curves = [
        Curve(
            receiver,
            tuple((name, asked(own[0], name)) for name in splitting),
            _in_order(own, along),
        )
        for (receiver, *_), own in groups.items()
    ]
    heading = () if several_snrs or along == "snr_db" else (("snr_db", rows[0]["snr_db"]),)
    same = [along, metric.column] if against != "seconds" else []
    # Dashes tell a receiver's variants apart. Without numbers on the x axis there are no lines
    # to dash, so each variant gets its own panel.
    room = _CROWDED if any(is_number(along, row.get(along)) for row in rows) else 0
    return Chart(metric, against, along, companions, _panels(curves, heading, same, room))


def is_number(name: str, value: Any) -> bool:
    """Whether the value has a place on a scale. Seeds and users are labels, not quantities."""
    is_label = name in ("seed", "site_seed", "user")
    return type(value) in (int, float) and math.isfinite(value) and not is_label


def _in_order(rows: Sequence[Row], along: str) -> list[Row]:
    """Numbers in rising order, and then any other value, as they came."""
    numbers = [row for row in rows if is_number(along, row.get(along))]
    others = [row for row in rows if not is_number(along, row.get(along))]
    return sorted(numbers, key=lambda row: row[along]) + others


def _follows(rows: Sequence[Row], name: str, along: str) -> bool:
    """Whether the option changes along the axis, and in no other way."""
    pairs = {(as_text(row.get(along)), as_text(row.get(name))) for row in rows}
    places, values = (set(part) for part in zip(*pairs, strict=True))
    return name != along and len(values) > 1 and len(pairs) == len(places)


def _panels(
    curves: Sequence[Curve], heading: Variant, same: Sequence[str], room: int
) -> list[Panel]:
    """One panel, or one for each variant if several receivers have more curves than `room`."""
    variants: dict[str, list[Curve]] = defaultdict(list)
    for curve in curves:
        variants[as_text(curve.variant)].append(curve)
    distinct = _without_repeats(curves, same, len(variants)) if same else curves
    if len(distinct) <= max(room, len(variants)) or not 1 < len(variants) <= _MOST_PANELS:
        return [Panel(heading, distinct)]
    return [
        Panel(own[0].variant + heading, [replace(curve, variant=()) for curve in own])
        for own in variants.values()
    ]


def _without_repeats(curves: Sequence[Curve], same: Sequence[str], variants: int) -> list[Curve]:
    """Draw a receiver once if all its variants agree, as `bals` does in a sweep of checkpoints."""
    by_receiver: dict[str, list[Curve]] = defaultdict(list)
    for curve in curves:
        by_receiver[curve.receiver].append(curve)
    kept = []
    for own in by_receiver.values():
        points = {as_text([[row.get(name) for name in same] for row in each.rows]) for each in own}
        untouched = len(points) == 1 and len(own) == variants
        kept += [replace(own[0], variant=())] if untouched else own
    return kept
