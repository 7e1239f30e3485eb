"""The tables and figures of a run, in its folder and on the screen."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ntfas_torch.io.atomic import FileInUseError
from ntfas_torch.results.folder import RECORD, read_record
from ntfas_torch.results.plotting import figures
from ntfas_torch.results.record import FigureOptions, RunRecord, parse_run
from ntfas_torch.results.results import Results
from ntfas_torch.results.rows import TABLES, Series, read_series, table_rows, write_results
from ntfas_torch.results.table import Row, write_mat_table, write_table

PRODUCTS = (*TABLES, *figures.PATTERNS)
"""The patterns of the files that `publish` writes."""

log = logging.getLogger(__name__)


def publish_run(
    folder: Path, record: Mapping[str, Any] | RunRecord | None = None, *, files: bool = True
) -> Results:
    """Print the results of the finished run in `folder`, and write its tables and figures.

    With `files=False` nothing is written, and the scores are copied into memory so that the folder
    can be deleted. A resumed run passes its `record`, because its labels and its options for the
    figures may differ from the stored ones.
    """
    run = parse_run(record or read_record(folder), folder / RECORD)
    series = read_series(folder, run)
    if files:
        return publish(folder, series, run.plot_against, run.figures)
    series = [replace(each, scores=np.array(each.scores)) for each in series]
    results = Results(series, run.plot_against, run.figures)
    _tell(results, series)
    return results


def publish(
    folder: Path,
    series: Sequence[Series],
    against: Sequence[str],
    options: FigureOptions | None = None,
) -> Results:
    """Write the tables and the figures, and print the table with its warnings."""
    results = Results(series, against, options)
    write_results(folder, results.rows)
    if results.user_rows:
        write_results(folder, results.user_rows, "results_by_user")
    _tell(results, series)
    results._draw(folder)
    log.info(f"Results and figures are in {folder}")
    return results


def update_tables(folder: Path, record: Mapping[str, Any] | RunRecord) -> None:
    """Bring the tables of a running evaluation up to date. A file that is in use is skipped."""
    if rows := table_rows(read_series(folder, record)):
        for name, write in (("results.csv", write_table), ("results.mat", write_mat_table)):
            with suppress(FileInUseError):
                write(folder / name, rows)
    figures.import_matplotlib()  # now, since at the end of the run the other cores would be idle


def _tell(results: Results, series: Sequence[Series]) -> None:
    log.info(repr(results))
    for name in dict.fromkeys(each.receiver for each in series):
        own = [pair for pair in zip(series, results.rows, strict=True) if pair[0].receiver == name]
        _warn_of_frames(name, [row for _, row in own], name in own[0][0].case.fixed_depth)


def _warn_of_frames(name: str, rows: Sequence[Row], fixed_depth: bool) -> None:
    if failed := sum(row["failed"] for row in rows):
        log.warning(f"{name} failed on {failed} frames, which count as all-zero estimates.")
    unconverged = sum(row["unconverged"] or 0 for row in rows) - failed
    if unconverged > 0 and any(row.get("expected_nmse_db") is not None for row in rows):
        log.warning(
            f"{name} flagged {unconverged} frames, which are scored like any other: its stored H "
            "does not explain them, or stage 1 did not converge. If there are many, survey the "
            "site again."
        )
    elif unconverged > 0 and not fixed_depth:
        log.warning(
            f"{name} did not converge on {unconverged} frames. Their last estimates are scored "
            "like any other. If its NMSE is far above that of data_aided, raise system.blocks, "
            "system.slots or the receiver's own limits, such as max_iterations."
        )
