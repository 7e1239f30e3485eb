"""One evaluation in its folder, from the start or from where it stopped."""

import logging
import sys
import time
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ntfas_torch.checks import one_of
from ntfas_torch.experiments import export
from ntfas_torch.experiments.case import Case, build_case
from ntfas_torch.experiments.sweep import sweep
from ntfas_torch.model.frames import SNR_DEFINITION
from ntfas_torch.results import figures
from ntfas_torch.results.folder import claim_folder
from ntfas_torch.results.publish import publish
from ntfas_torch.results.rows import TABLES, read_series, write_results
from ntfas_torch.results.store import ScoreFile

_SECONDS_BETWEEN_TABLES = 5.0
_SPLITTING = ("frames", "shard", "shards", "target_errors")

log = logging.getLogger(__name__)


def evaluate(
    options: Mapping[str, Any],
    variants: Sequence[tuple[Mapping[str, Any], Mapping[str, Any]]],
    folder: Path,
    typed: Collection[str] = (),
) -> None:
    """Run each variant, a pair of its swept values and its whole options, into `folder`."""
    cases = [build_case(own, {*typed, *swept}) for swept, own in variants]
    exports = [export.checked_export(options["export"], case) for case in cases]
    record = _record(options, [swept for swept, _ in variants], cases)
    with claim_folder(
        folder, record, (*TABLES, "scores/*", *figures.PATTERNS, export.PATTERN)
    ) as resuming:
        if resuming:
            log.info(f"Carrying on with the run in {folder}.")
        for index, (case, (count, suffix)) in enumerate(zip(cases, exports, strict=True)):
            if count:
                stem = f"frames_case{index}_" if len(cases) > 1 else "frames_"
                export.export_frames(case, count, suffix, folder / stem)
        try:
            _simulate(cases, folder, record)
        except KeyboardInterrupt:
            _update_tables(folder, record)
            log.info(f"\nThe scores so far are kept. To carry on, repeat with output={folder}")
            raise
        publish(folder, read_series(folder, record), record["plot_against"])


def _simulate(cases: Sequence[Case], folder: Path, record: Mapping[str, Any]) -> None:
    sweeps = [
        sweep(case, [ScoreFile(folder, index, point) for point in range(len(case.snr_db))])
        for index, case in enumerate(cases)
    ]
    left = [next(steps) for steps in sweeps]
    total = sum(len(case.frames) * len(case.snr_db) for case in cases)
    next_table = 0.0
    interval = 0.1 if sys.stderr.isatty() else 30
    with tqdm(total=total, initial=total - sum(left), unit="frame", mininterval=interval) as bar:
        for before, steps in zip(left, sweeps, strict=True):
            for now in steps:
                bar.update(before - now)
                before = now
                if (start := time.monotonic()) > next_table:
                    _update_tables(folder, record)
                    # Summaries take longer as a run grows, and are kept to a small share of it.
                    taken = time.monotonic() - start
                    next_table = start + max(_SECONDS_BETWEEN_TABLES, min(50 * taken, 600))


def _update_tables(folder: Path, record: Mapping[str, Any]) -> None:
    if series := read_series(folder, record):
        write_results(folder, [each.row() for each in series])


def _record(
    options: Mapping[str, Any], swept: Sequence[Mapping[str, Any]], cases: Sequence[Case]
) -> dict[str, Any]:
    """The content of `run.json`. Its identity has files' digests in place of their paths."""
    identity = {key: options[key] for key in _SPLITTING}
    for index, case in enumerate(cases):
        own = {"snr_db": case.snr_db, "receivers": list(case.entrants), **case.settings}
        own |= {key: f"one with digest {value}" for key, value in case.digests.items()}
        prefix = f"in case {index}, " if index else ""
        identity |= {prefix + key: value for key, value in own.items()}
    against = options["plot_against"]
    choices = ["snr_db", "seconds", *swept[0]]
    return {
        "command": "evaluate",
        "config": options,
        "snr_definition": SNR_DEFINITION,
        "device": str(cases[0].scenario.device),
        "plot_against": [
            one_of("plot_against", name, choices)
            for name in (against if isinstance(against, list) else [against])
        ],
        "cases": [{"swept": own, **case.record()} for own, case in zip(swept, cases, strict=True)],
        "identity": identity,
    }
