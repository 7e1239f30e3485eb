"""The tables and figures of a run, in its folder and on the screen."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ntfas_torch.results import figures
from ntfas_torch.results.rows import Series, screen_table, write_results

log = logging.getLogger(__name__)


def publish(folder: Path, series: Sequence[Series], against: Sequence[str]) -> None:
    """Write the tables and the figures, and print the table with what a reader must know."""
    rows = [each.row() for each in series]
    write_results(folder, rows)
    log.info(screen_table(rows))
    for name in dict.fromkeys(row["receiver"] for row in rows):
        own = [pair for pair in zip(series, rows, strict=True) if pair[0].receiver == name]
        _warn_of_frames(name, [row for _, row in own], name in own[0][0].case["fixed_depth"])
    figures.draw_results(folder, rows, {each.receiver: each.label for each in series}, against)
    log.info(f"Results and figures are in {folder}")


def _warn_of_frames(name: str, rows: Sequence[Mapping[str, Any]], fixed_depth: bool) -> None:
    if failed := sum(row["failed"] for row in rows):
        log.warning(f"{name} failed on {failed} frames, which count as all-zero estimates.")
    unconverged = sum(row["unconverged"] or 0 for row in rows) - failed
    if unconverged > 0 and not fixed_depth:
        log.warning(
            f"{name} did not converge on {unconverged} frames, which count as they are. If its "
            "NMSE is far above crb, raise its max_iterations, system.blocks or system.slots."
        )
