"""The columns of `results.csv`."""

from collections.abc import Mapping, Sequence
from typing import Any

from ntfas_torch.metrics.builtin import METRICS
from ntfas_torch.metrics.metric import Metric
from ntfas_torch.metrics.user_metric import user_metric
from ntfas_torch.results.table import Row, as_text

COLUMNS = [
    "frames",
    "failed",
    "bits",
    "bit_errors",
    "ber",
    "ber_low",
    "ber_high",
    "ser",
    "nmse_db",
    "nmse_median_db",
    "spectral_efficiency",
    "iterations",
    "seconds",
    "nmse_low_db",
    "nmse_high_db",
    "spectral_efficiency_low",
    "spectral_efficiency_high",
    "unconverged",
]
"""Every table has these, in this order. Other metrics add their columns where they apply."""
NOTES = ["varied", "auto", "ignores", "drawn_once", "unreliable"]
"""Columns of text. A table has one only if some row has something to say in it."""
RESERVED_NAMES = frozenset(
    ["receiver", "snr_db", "user", *COLUMNS, *NOTES]
    + [
        name
        for metric in METRICS.values()
        for name in (metric.name, metric.score, metric.score_of_users, *metric.columns)
    ]
)
"""A user's own metric may have none of these names."""


def table_metrics(rows: Sequence[Row]) -> list[Metric]:
    """The built-in metrics, and then the user's own ones that these rows have columns for."""
    names = dict.fromkeys(name for row in rows for name in row)
    ours = {metric.column for metric in METRICS.values()}
    # An option never comes with an interval, unless it is an argument with a dotted name.
    with_interval = (name for name in names if f"{name}_low" in names and "." not in name)
    return [*METRICS.values(), *(user_metric(name) for name in with_interval if name not in ours)]


def swept_columns(rows: Sequence[Row]) -> list[str]:
    """The columns that are named after an option."""
    names = dict.fromkeys(name for row in rows for name in row)
    others = {"receiver", "snr_db", *_result_columns(rows)}
    return [name for name in names if name not in others]


def with_all_columns(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """The rows with the same keys in the same order, and None where one does not apply."""
    present = {name for row in rows for name in row}
    results = [name for name in _result_columns(rows) if name in present]
    names = ["receiver", "snr_db", *swept_columns(rows), *results]
    return [{name: row.get(name) for name in names} for row in rows]


def _result_columns(rows: Sequence[Row]) -> list[str]:
    of_metrics = [column for metric in table_metrics(rows) for column in metric.columns]
    return list(dict.fromkeys([*COLUMNS, *of_metrics, *NOTES]))


def asked(row: Row, name: str) -> Any:
    """The value of an option as the user gave it. For a size that `auto` picked, that is "auto"."""
    return "auto" if name in (row.get("auto") or "").split() else row.get(name)


def varying_columns(rows: Sequence[Row]) -> list[str]:
    """The options that the user has given more than one value."""
    names = swept_columns(rows)
    return [name for name in names if len({as_text(asked(row, name)) for row in rows}) > 1]


def ignored_options(rows: Sequence[Row]) -> list[str]:
    """The effects that the receiver of any of these rows has no model of."""
    return listed_in(rows, "ignores")


def listed_in(rows: Sequence[Row], column: str) -> list[str]:
    """The names in a column of notes, each of whose cells may list several, separated by commas."""
    names = (name.strip() for row in rows for name in (row.get(column) or "").split(","))
    return list(dict.fromkeys(filter(None, names)))


def by_sweep(rows: Sequence[Row]) -> Mapping[str | None, list[Row]]:
    """The rows, grouped by the option that `sweep_each` varies. Each group gets its own figures."""
    groups: dict[str | None, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.get("varied"), []).append(row)
    return groups
