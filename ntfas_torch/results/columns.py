"""The columns of `results.csv`."""

from collections.abc import Mapping, Sequence
from typing import Any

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
CODED_COLUMNS = [
    "words",
    "word_errors",
    "bler",
    "bler_low",
    "bler_high",
    "information_bits",
    "information_bit_errors",
    "coded_ber",
    "coded_ber_low",
    "coded_ber_high",
    "goodput",
    "goodput_low",
    "goodput_high",
    "false_words",
]
"""Only in a table in which a code is used."""
NOTES = ["varied", "auto", "ignores"]
"""Each only in a table in which a row has something to say."""


def swept_columns(rows: Sequence[Row]) -> list[str]:
    """The columns that are named after an option."""
    names = dict.fromkeys(name for row in rows for name in row)
    fixed = {"receiver", "snr_db", *COLUMNS, *CODED_COLUMNS, *NOTES}
    return [name for name in names if name not in fixed]


def with_all_columns(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """The rows with the same keys in the same order, and None where one does not apply."""
    present = {name for row in rows for name in row}
    fixed = [name for name in (*COLUMNS, *CODED_COLUMNS, *NOTES) if name in present]
    names = ["receiver", "snr_db", *swept_columns(rows), *fixed]
    return [{name: row.get(name) for name in names} for row in rows]


def asked(row: Row, name: str) -> Any:
    """An option as the user gave it: `auto`, where the row has the size that was picked."""
    return "auto" if name in (row.get("auto") or "").split() else row.get(name)


def varying_columns(rows: Sequence[Row]) -> list[str]:
    """The options that the user has given more than one value."""
    names = swept_columns(rows)
    return [name for name in names if len({as_text(asked(row, name)) for row in rows}) > 1]


def ignored_options(rows: Sequence[Row]) -> list[str]:
    """The effects that the receiver of any of these rows has no model of."""
    names = (name.strip() for row in rows for name in (row.get("ignores") or "").split(","))
    return list(dict.fromkeys(filter(None, names)))


def by_sweep(rows: Sequence[Row]) -> Mapping[str | None, list[Row]]:
    """The rows by the option that `sweep_each` varies in them, which must never be mixed."""
    groups: dict[str | None, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.get("varied"), []).append(row)
    return groups
