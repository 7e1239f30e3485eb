"""Rows of results as CSV, as a MAT file and as aligned text."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ntfas_torch.io.atomic import write_text
from ntfas_torch.io.write import write_arrays

Row = Mapping[str, Any]


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """Write a UTF-8 CSV atomically. None, and a key that a row lacks, are empty cells."""
    columns = _columns(rows)
    lines = (_csv_line([row.get(column) for column in columns]) for row in rows)
    write_text(path, _csv_line(columns) + "".join(lines))


def write_mat_table(path: Path, rows: Sequence[Row]) -> None:
    """One column vector for each column: numbers with NaN for empty, or a cell array of text."""
    arrays = {}
    for index, column in enumerate(_columns(rows)):
        cells = [row.get(column) for row in rows]
        name = "".join(c if c.isascii() and c.isalnum() else "_" for c in column)
        if not name[:1].isalpha() or len(name) > 63 or name in arrays:
            name = f"column_{index + 1}"
        if all(cell is None or isinstance(cell, int | float) for cell in cells):
            arrays[name] = np.array([math.nan if cell is None else cell for cell in cells], float)
        else:
            arrays[name] = np.array([as_text(cell) for cell in cells])
    write_arrays(path, arrays)


def aligned(rows: Sequence[Mapping[str, str]]) -> str:
    """A plain-text table without its empty columns. Only the first column is aligned left."""
    columns = [name for name in _columns(rows) if any(row.get(name) for row in rows)]
    lines = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    lines = [[*map(printable, line)] for line in lines]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def as_text(value: Any) -> str:
    """An option's value as one would type it."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, float):
        return f"{value:.10g}"
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def printable(text: str) -> str:
    """The text on one line. Control characters are spelled out as Python would write them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", lambda sign: ascii(sign[0])[1:-1], text)


def _csv_line(values: Sequence[Any]) -> str:
    # The writer quotes only the characters of its own line ending, and readers split at both.
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(map(_cell, values))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _cell(value: Any) -> str:
    # A spreadsheet would evaluate text that starts like a formula. An apostrophe prevents that.
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else as_text(value)
