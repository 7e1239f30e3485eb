"""Merging runs: shards and repeats are pooled, and options that differ become columns."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.results.folder import RECORD, read_record
from ntfas_torch.results.progress import frames_left
from ntfas_torch.results.rows import COLUMNS, Series, read_series
from ntfas_torch.results.store import ScoreFile

_NEVER_COLUMNS = ("snr_db", "receivers", "shard", "shards", "batch_size", "memory_mb", *COLUMNS)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Piece:
    """One run's share of a row."""

    folder: Path
    config: Mapping[str, Any]
    series: Series

    @property
    def settings(self) -> Mapping[str, Any]:
        return self.series.case["settings"]

    @property
    def start(self) -> int:
        return self.series.case["frames"][0]

    def value(self, name: str) -> Any:
        return {**self.series.swept, **self.settings}.get(name)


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


def merge(runs: Mapping[Path, Mapping[str, Any]], pool_seeds: bool = False) -> list[Series]:
    """One series for each receiver, SNR and value of the options in which the runs differ."""
    pieces = []
    for folder, record in runs.items():
        _warn_if_unfinished(folder, record)
        pieces += [_Piece(folder, record["config"], each) for each in read_series(folder, record)]
    if not pieces:
        raise InputError("These runs have scored no frame yet. Let them run, and report again.")
    columns = [name for name in _columns(pieces) if not (pool_seeds and name == "seed")]
    groups: dict[str, list[_Piece]] = defaultdict(list)
    for piece in pieces:
        key = [[piece.value(name) for name in columns], piece.series.receiver, piece.series.snr_db]
        groups[json.dumps(key)].append(piece)

    merged = []
    for group in groups.values():
        swept = {name: group[0].value(name) for name in columns}
        _check_alike(group)
        by_seed: dict[int, list[_Piece]] = defaultdict(list)
        for piece in group:
            by_seed[piece.settings["seed"]].append(piece)
        for own in by_seed.values():
            _warn_of_missing_shards(own, swept)
        scores = np.concatenate(
            [part for own in by_seed.values() for part in _each_frame_once(own)]
        )
        merged.append(replace(group[0].series, swept=swept, scores=scores))
    receivers = list(dict.fromkeys(each.receiver for each in merged))
    return sorted(
        merged,
        key=lambda each: (
            [_sortable(value) for value in each.swept.values()],
            receivers.index(each.receiver),
            each.snr_db,
        ),
    )


def _columns(pieces: Sequence[_Piece]) -> list[str]:
    """The options that were swept, and then any that still tells two pieces apart."""
    swept = dict.fromkeys(name for piece in pieces for name in piece.series.swept)
    columns = [name for name in swept if name not in _NEVER_COLUMNS]
    for name in dict.fromkeys(name for piece in pieces for name in piece.settings):
        seen: dict[str, set[str]] = defaultdict(set)
        for piece in pieces:
            if _concerns(name, piece) and name != "device":
                # A model's own options differ whenever the model does, and say nothing new.
                model = piece.settings["channel"] if name.startswith("channel.") else None
                key = json.dumps(
                    [model, [piece.value(column) for column in columns if column in swept]]
                )
                seen[key].add(json.dumps(piece.value(name)))
        if any(len(values) > 1 for values in seen.values()):
            columns.append(name)
    return [name for name in columns if name in swept or not _is_moved_file(name, pieces)]


def _concerns(name: str, piece: _Piece) -> bool:
    return not name.startswith("catalog.") or name.startswith(f"catalog.{piece.series.receiver}.")


def _is_moved_file(name: str, pieces: Sequence[_Piece]) -> bool:
    """Whether the option is a path whose values all lead to the same content."""
    digests = {piece.series.case["digests"].get(name) for piece in pieces if _concerns(name, piece)}
    return len(digests) == 1 and None not in digests


def _check_alike(group: Sequence[_Piece]) -> None:
    first = group[0]
    for piece in group[1:]:
        ours, theirs = first.series.case["digests"], piece.series.case["digests"]
        causes = [
            f"the content of {name} differs"
            for name in {**ours, **theirs}
            if _concerns(name, piece) and ours.get(name) != theirs.get(name)
        ]
        if first.settings["device"] != piece.settings["device"]:
            causes.append("a CPU and a GPU draw different frames from one seed")
        if first.series.scores.dtype != piece.series.scores.dtype:
            causes.append("they hold different kinds of scores")
        if causes:
            raise InputError(
                f"{first.folder} and {piece.folder} do not belong together: {causes[0]}. Report "
                "them separately."
            )


def _each_frame_once(pieces: Sequence[_Piece]) -> list[np.ndarray]:
    """The scores of the union of the pieces' frames, in the frames' order."""
    parts, covered, furthest = [], 0, pieces[0]
    for piece in sorted(pieces, key=lambda piece: piece.start):
        scores = piece.series.scores
        repeated = min(max(covered - piece.start, 0), len(scores))
        if repeated:
            _check_repeat(furthest, piece, repeated)
            log.info(f"{piece.folder} repeats frames of {furthest.folder}. They count once.")
        parts.append(np.array(scores[repeated:]))
        if piece.start + len(scores) > covered:
            covered, furthest = piece.start + len(scores), piece
    return parts


def _check_repeat(earlier: _Piece, later: _Piece, count: int) -> None:
    """The same frames must have scored the same, or the code has changed between the runs."""
    ours = earlier.series.scores[later.start - earlier.start :][:count]
    for name in {"nmse", "bit_errors", "spectral_efficiency"} & set(ours.dtype.names or ()):
        agree = np.isclose(ours[name], later.series.scores[name][:count], rtol=0.05, atol=1e-9)
        if agree.mean() < 0.5:
            raise InputError(
                f"{earlier.folder} and {later.folder} do not belong together: "
                f"{later.series.receiver} scored the same frames differently. Report them "
                "separately."
            )


def _warn_of_missing_shards(pieces: Sequence[_Piece], swept: Mapping[str, Any]) -> None:
    present: dict[tuple[int, int], set[int]] = defaultdict(set)
    for piece in pieces:
        present[piece.config["frames"], int(piece.config["shards"])].add(int(piece.config["shard"]))
    for (_, shards), found in present.items():
        if missing := sorted(set(range(shards)) - found):
            where = "".join(f" {name}={value}" for name, value in swept.items())
            log.warning(
                f"Missing shard {', '.join(map(str, missing))} of shards={shards}{where}. The "
                "results cover only the frames that are there."
            )


def _warn_if_unfinished(folder: Path, record: Mapping[str, Any]) -> None:
    target = record["config"]["target_errors"]
    for index, case in enumerate(record["cases"]):
        start, stop = case["frames"]
        files = (ScoreFile(folder, index, point) for point in range(len(case["snr_db"])))
        if any(frames_left(file.read(), stop - start, target) for file in files):
            log.warning(f"The run in {folder} is not finished. Its frames so far are counted.")


def _sortable(value: Any) -> tuple[bool, float, str]:
    number = isinstance(value, int | float)
    return not number, value if number else 0.0, str(value)
