"""From per-frame scores to the rows of `results.csv`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.metrics import intervals
from ntfas_torch.results.columns import COLUMNS as COLUMNS
from ntfas_torch.results.columns import swept_columns as swept_columns
from ntfas_torch.results.columns import with_all_columns
from ntfas_torch.results.delivery import deliver
from ntfas_torch.results.folder import RECORD
from ntfas_torch.results.record import CaseRecord, RunRecord, parse_case, parse_run
from ntfas_torch.results.screen import screen_table as screen_table
from ntfas_torch.results.store import ScoreFile
from ntfas_torch.results.table import Row, write_mat_table, write_table

TABLES = ("results.csv", "results.mat", "results_by_user.csv", "results_by_user.mat")
_LARGEST_LOADED = 2**24
"""Bytes. A larger file stays mapped, but each map holds it open, and a sweep has thousands."""


@dataclass(frozen=True)
class Series:
    """One receiver's scores at one SNR.

    Attributes:
        case: the entry of `run.json` that they belong to.
        swept: the values of the options that get a column.
        scores: records (F,), with those of `scoring.FIELDS` that apply.
    """

    receiver: str
    snr_db: float
    case: CaseRecord
    swept: Mapping[str, Any]
    scores: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "case", parse_case(self.case))

    @property
    def label(self) -> str:
        return self.case.labels[self.receiver]

    def row(self) -> dict[str, Any]:
        scores, fields = self.scores, self.scores.dtype.names or ()
        row: dict[str, Any] = dict.fromkeys(COLUMNS)
        row["frames"], row["seconds"] = len(scores), float(scores["seconds"].sum(dtype=np.float64))
        for name in {"failed", "unconverged", "false_words"}.intersection(fields):
            row[name] = _total(scores[name])
        if "bit_errors" in fields:
            row |= self._bit_columns(scores["bit_errors"], self.case.users)
            symbols = self.case.payloads[self.receiver].symbols
            row["ser"] = float(scores["symbol_errors"].mean() / symbols)
        if "word_errors" in fields:
            row |= self._word_columns()
        if "nmse" in fields:
            row |= _nmse_columns(scores["nmse"])
        if "spectral_efficiency" in fields:
            row |= _with_ends("spectral_efficiency", intervals.mean(scores["spectral_efficiency"]))
        if "iterations" in fields:
            row["iterations"] = float(scores["iterations"].mean())
        return self._named(row)

    def user_rows(self) -> list[dict[str, Any]]:
        """The NMSE and BER of each user, counted from 1, if the run has kept them."""
        scores, fields = self.scores, self.scores.dtype.names or ()
        rows = []
        for user in range(self.case.users if {"user_nmse", "user_bit_errors"} & {*fields} else 0):
            row = {"user": user + 1, "frames": len(scores)}
            if "user_bit_errors" in fields:
                row |= self._bit_columns(scores["user_bit_errors"][:, user], 1)
            if "user_nmse" in fields:
                row |= _nmse_columns(scores["user_nmse"][:, user])
            rows.append(self._named(row))
        return rows

    def _named(self, row: Row) -> dict[str, Any]:
        own = {name: value for name, value in self.swept.items() if name not in row}
        notes = {
            "varied": self.case.varied,
            "auto": " ".join(self.case.chosen),
            "ignores": self.case.caveats.get(self.receiver),
        }
        said = {name: text for name, text in notes.items() if text}
        return {"receiver": self.receiver, "snr_db": self.snr_db, **own, **row, **said}

    def _bit_columns(self, errors: np.ndarray, users: int) -> dict[str, Any]:
        """Of the bit errors (F,) of so many users."""
        payload = self.case.payloads[self.receiver]
        bits = payload.bits * users // self.case.users
        # A wrong reference symbol turns one user's whole row, at a bit or more per symbol.
        rate = intervals.error_rate(errors, bits, burst=payload.symbols // self.case.users)
        return {"bits": len(errors) * bits, "bit_errors": _total(errors), **_with_ends("ber", rate)}

    def _word_columns(self) -> dict[str, Any]:
        payload, users = self.case.payloads[self.receiver], self.case.users
        words, bits = self.scores["word_errors"], self.scores["information_bit_errors"]
        # A turned row costs all of that user's words, and half of the bits in them.
        bler = intervals.word_error_rate(words, payload.words, max(payload.words // users, 1))
        burst = max(payload.information_bits // (2 * users), 1)
        peak = payload.information_bits / self.case.channel_uses
        return {
            "words": len(words) * payload.words,
            "word_errors": _total(words),
            **_with_ends("bler", bler),
            "information_bits": len(bits) * payload.information_bits,
            "information_bit_errors": _total(bits),
            **_with_ends("coded_ber", intervals.error_rate(bits, payload.information_bits, burst)),
            **_with_ends("goodput", [peak * (1 - x) for x in (bler.value, bler.high, bler.low)]),
        }


def read_series(folder: Path, record: Mapping[str, Any] | RunRecord) -> list[Series]:
    """All that the run in `folder` has scored so far."""
    cases = parse_run(record, folder / RECORD).cases
    columns = dict.fromkeys(name for case in cases for name in case.swept)
    columns |= dict.fromkeys(name for case in cases for name in case.chosen)
    found = []
    for index, case in enumerate(cases):
        files = (ScoreFile(folder, index, point) for point in range(len(case.snr_db)))
        points = [_read_point(file, case) for file in files]
        swept = {name: case.value(name) for name in columns}
        for receiver in case.labels:
            for snr_db, scores in zip(case.snr_db, points, strict=True):
                if len(scores):
                    found.append(Series(receiver, snr_db, case, swept, scores[receiver]))
    return found


def table_rows(series: Sequence[Series]) -> list[dict[str, Any]]:
    return with_all_columns([each.row() for each in series])


def write_results(folder: Path, rows: Sequence[Row], stem: str = "results") -> None:
    """Write the CSV and the MAT file, under another name if a program holds one open."""
    deliver(folder / f"{stem}.csv", lambda path: write_table(path, rows))
    deliver(folder / f"{stem}.mat", lambda path: write_mat_table(path, rows))


def _read_point(file: ScoreFile, case: CaseRecord) -> np.ndarray:
    scores = file.read()
    if len(scores) and not set(case.labels) <= set(scores.dtype.names or ()):
        raise InputError(f"{file.path} holds other scores than {RECORD} says. Copy the run again.")
    return np.array(scores) if scores.nbytes <= _LARGEST_LOADED else scores


def _nmse_columns(nmse: np.ndarray) -> dict[str, Any]:
    mean, low, high = intervals.mean_db(nmse)
    with np.errstate(divide="ignore"):
        median = float(10 * np.log10(np.median(nmse.astype(float))))
    return {"nmse_db": mean, "nmse_median_db": median, "nmse_low_db": low, "nmse_high_db": high}


def _with_ends(name: str, interval: Sequence[float]) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))


def _total(counts: np.ndarray) -> int:
    return int(counts.sum(dtype=np.int64))
