"""Joining the frames that several runs have scored for one row. Each frame counts once."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import require_fields

from ntfas_torch.errors import InputError
from ntfas_torch.options.object_option import extends_digest
from ntfas_torch.results.corrections import (
    Computation,
    Correction,
    describe_outdated,
    missed_corrections,
)
from ntfas_torch.results.record import CaseRecord, RunRecord
from ntfas_torch.results.rows import Series
from ntfas_torch.results.store import hold_same_scores

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Piece:
    """The frames that one run contributes to a row."""

    folder: Path
    run: RunRecord
    series: Series

    @property
    def case(self) -> CaseRecord:
        return self.series.case

    @property
    def start(self) -> int:
        return self.case.frames.start

    def value(self, name: str) -> Any:
        """The value that the option had in effect. It is the same however the user spelled it."""
        setting = self.case.settings.get(name)
        return self.case.value(name) if setting is None else setting

    def missed_corrections(self) -> list[Correction]:
        """The later corrections that would change these scores."""
        computation = Computation(self.case.settings, self.series.receiver)
        return missed_corrections(self.run.corrections, [computation])

    def concerns(self, name: str) -> bool:
        """Whether the option can affect this row. The options of other receivers cannot."""
        own = f"catalog.{self.series.receiver}."
        return not name.startswith("catalog.") or name.startswith(own)


def pooled_scores(pieces: Sequence[Piece], swept: Mapping[str, Any]) -> np.ndarray:
    """The records of the union of the pieces' frames, seed by seed."""
    by_seed: dict[int, list[Piece]] = defaultdict(list)
    for piece in pieces:
        _check_corrections(pieces[0], piece)
        _check_alike(pieces[0], piece)
        by_seed[piece.case.seed].append(piece)
    for own in by_seed.values():
        _check_gpus(own)
        _warn_of_missing_shards(own, swept)
    parts = [part for own in by_seed.values() for part in _each_frame_once(own)]
    return np.concatenate([require_fields(part, parts[0].dtype) for part in parts])


def _refusal(first: Piece, second: Piece, cause: str) -> InputError:
    return InputError(
        f"{first.folder} and {second.folder} do not belong together: {cause}. Report them "
        "separately."
    )


def _check_corrections(first: Piece, second: Piece) -> None:
    for old, new in (first, second), (second, first):
        missed = [each for each in old.missed_corrections() if each.name in new.run.corrections]
        if decisive := [correction for correction in missed if not correction.may_mix]:
            raise InputError(
                f"{describe_outdated(old.folder, decisive)} Its frames cannot be pooled with the "
                f"corrected ones in {new.folder}. Run it again, or report the two separately."
            )


def _check_alike(first: Piece, piece: Piece) -> None:
    ours, theirs = first.case.digests, piece.case.digests
    for name in {**ours, **theirs}:
        one, other = ours.get(name, first.value(name)), theirs.get(name, piece.value(name))
        is_same = one == other or extends_digest(one, other) or extends_digest(other, one)
        if piece.concerns(name) and not is_same:
            raise _refusal(first, piece, f"the content of {name} differs")
    if first.case.device != piece.case.device:
        raise _refusal(first, piece, "a CPU and a GPU draw different frames from one seed")
    if not hold_same_scores(first.series.scores.dtype, piece.series.scores.dtype):
        raise _refusal(first, piece, "they hold different kinds of scores")


def _check_gpus(pieces: Sequence[Piece]) -> None:
    """Runs with the same seed have the same frames only if they used the same model of GPU."""
    models = {piece.case.gpu: piece for piece in pieces if piece.case.gpu}
    if len(models) > 1:
        (ours, first), (theirs, second), *_ = models.items()
        raise _refusal(first, second, f"{ours} and {theirs} draw different frames from one seed")


def _each_frame_once(pieces: Sequence[Piece]) -> list[np.ndarray]:
    """The scores of the union of the pieces' frames, in the frames' order."""
    parts, covered, furthest = [], 0, pieces[0]
    for piece in sorted(pieces, key=lambda piece: piece.start):
        scores = piece.series.scores
        repeated = min(max(covered - piece.start, 0), len(scores))
        if repeated:
            _check_repeat(furthest, piece, repeated)
            log.info(f"{piece.folder} repeats frames of {furthest.folder}. They count once.")
        parts.append(scores[repeated:])
        if piece.start + len(scores) > covered:
            covered, furthest = piece.start + len(scores), piece
    return parts


def _check_repeat(earlier: Piece, later: Piece, count: int) -> None:
    """Repeated frames must have similar scores. Otherwise the code changed between the runs."""
    ours = earlier.series.scores[later.start - earlier.start :][:count]
    for name in {"nmse", "bit_errors", "spectral_efficiency"} & set(ours.dtype.names or ()):
        agree = np.isclose(ours[name], later.series.scores[name][:count], rtol=0.05, atol=1e-9)
        if agree.mean() < 0.5:
            cause = f"{later.series.receiver} scored the same frames differently"
            raise _refusal(earlier, later, cause)


def _warn_of_missing_shards(pieces: Sequence[Piece], swept: Mapping[str, Any]) -> None:
    present: dict[tuple[int, int], set[int]] = defaultdict(set)
    for piece in pieces:
        present[piece.run.frames, piece.run.shards].add(piece.run.shard)
    for (_, shards), found in present.items():
        if missing := sorted(set(range(shards)) - found):
            where = "".join(f" {name}={value}" for name, value in swept.items())
            log.warning(
                f"Missing shard {', '.join(map(str, missing))} of shards={shards}{where}. The "
                "results cover only the frames that are there."
            )
