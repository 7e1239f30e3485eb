"""Merging runs: shards and repeats are pooled, and options that differ become columns."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ntfas_torch import schema
from ntfas_torch.errors import InputError
from ntfas_torch.results.columns import COLUMNS
from ntfas_torch.results.corrections import describe_outdated
from ntfas_torch.results.folder import RECORD, read_record
from ntfas_torch.results.pooling import Piece, pooled_scores
from ntfas_torch.results.progress import is_finished
from ntfas_torch.results.record import RunRecord, parse_run
from ntfas_torch.results.rows import Series, read_series

_NEVER_COLUMNS = (
    *(
        name
        for name, each in schema.declared().items()
        if each.per_run or each.role is schema.SPEED
    ),
    *COLUMNS,
)

log = logging.getLogger(__name__)


def find_runs(folders: Iterable[Path]) -> dict[Path, dict[str, Any]]:
    """The records of all evaluations in and below `folders`, each once."""
    runs: dict[Path, dict[str, Any]] = {}
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"There is no folder {folder}. Give the output of ntfas-evaluate.")
        records = {path.parent: read_record(path.parent) for path in sorted(folder.rglob(RECORD))}
        own = {
            path.resolve(): each for path, each in records.items() if each["command"] == "evaluate"
        }
        if not own:
            raise InputError(
                f"{folder} holds no run of ntfas-evaluate. Give the folders that it wrote, and not "
                "a report's. To compare training runs, evaluate them with -m checkpoint=A,B."
            )
        runs |= own
    return runs


def merge(
    runs: Mapping[Path, Mapping[str, Any] | RunRecord], pool_seeds: bool = False
) -> list[Series]:
    """One series for each receiver, SNR and value of the options in which the runs differ."""
    pieces = []
    for folder, record in runs.items():
        run = parse_run(record, folder / RECORD)
        warn_if_unfinished(folder, run)
        warn_if_outdated(folder, run)
        pieces += [Piece(folder, run, each) for each in read_series(folder, run)]
    if not pieces:
        raise InputError("These runs have scored no frame yet. Let them run, and report again.")
    columns = [name for name in _columns(pieces) if not (pool_seeds and name == "seed")]
    groups: dict[tuple[Any, ...], list[Piece]] = defaultdict(list)
    for piece in pieces:
        series = piece.series
        groups[series.case.varied, _key(piece, columns), series.receiver, series.snr_db] += [piece]

    merged = []
    for group in groups.values():
        swept = {name: group[0].value(name) for name in columns}
        merged.append(replace(group[0].series, swept=swept, scores=pooled_scores(group, swept)))
    _warn_of_devices(pieces)
    sweeps = list(dict.fromkeys(each.case.varied for each in merged))
    receivers = list(dict.fromkeys(each.receiver for each in merged))
    return sorted(
        merged,
        key=lambda each: (
            sweeps.index(each.case.varied),
            [_sortable(value) for value in each.swept.values()],
            receivers.index(each.receiver),
            each.snr_db,
        ),
    )


def warn_if_unfinished(folder: Path, run: RunRecord) -> None:
    if not is_finished(folder, run):
        log.warning(f"The run in {folder} is not finished. Its frames so far are counted.")


def warn_if_outdated(folder: Path, run: RunRecord) -> None:
    if missed := run.missed_corrections():
        log.warning(
            f"{describe_outdated(folder, missed)} Its numbers are shown as they were stored. Run "
            "it again before you publish them or compare them with newer runs."
        )


def _columns(pieces: Sequence[Piece]) -> list[str]:
    """The options that get a column: the swept ones, others that differ, and sizes by `auto`."""
    named = dict.fromkeys(name for piece in pieces for name in piece.case.swept)
    swept = [name for name in named if name not in _NEVER_COLUMNS]
    chosen = list(dict.fromkeys(name for piece in pieces for name in piece.case.chosen))
    # A size that auto picked follows from other options. Those must get their own columns too.
    places = [_key(piece, swept, picked=False) for piece in pieces]
    differing = []
    for name in dict.fromkeys(name for piece in pieces for name in piece.case.settings):
        seen: dict[tuple[Any, str], set[str]] = defaultdict(set)
        for piece, place in zip(pieces, places, strict=True):
            if piece.concerns(name) and name not in ("device", *chosen):
                # The options of a channel model are compared only between runs with that model.
                model = piece.value("channel") if name.startswith("channel.") else None
                seen[model, place].add(_key(piece, [name]))
        if any(len(values) > 1 for values in seen.values()) and not _is_moved_file(name, pieces):
            differing.append(name)
    return list(dict.fromkeys(swept + differing + chosen))


def _key(piece: Piece, names: Sequence[str], picked: bool = True) -> str:
    """The values of these options, in a form in which 1 and 1.0 are the same."""
    values = []
    for name in names:
        value, auto = piece.value(name), name in piece.case.chosen
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        values.append([auto, None if auto and not picked else value])
    return json.dumps(values)


def _is_moved_file(name: str, pieces: Sequence[Piece]) -> bool:
    """Whether the option is a path whose values all lead to the same content."""
    digests = {piece.case.digests.get(name) for piece in pieces if piece.concerns(name)}
    return len(digests) == 1 and None not in digests


def _warn_of_devices(pieces: Sequence[Piece]) -> None:
    """Readers assume that the rows of one table come from the same frames. Warn if they do not."""
    cases = {piece.folder: piece.case for piece in pieces}
    unnamed = [path for path, case in cases.items() if case.device != "cpu" and not case.gpu]
    models = {case.gpu or "the CPU" for path, case in cases.items() if path not in unnamed}
    if unnamed and len(cases) > 1:
        log.warning(
            f"The run in {unnamed[0]} does not say which GPU it used. Runs share their frames "
            "only if they used the same model."
        )
    if len(models) > 1:
        log.warning(
            f"These runs used {' and '.join(sorted(models))}, which draw different frames from "
            "one seed. Their rows are therefore not computed from the same frames."
        )


def _sortable(value: Any) -> tuple[bool, float, str]:
    number = isinstance(value, int | float)
    return not number, value if number else 0.0, str(value)
