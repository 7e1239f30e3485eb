"""From per-frame scores to the rows of `results.csv`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ntfas_torch.errors import InputError
from ntfas_torch.metrics.builtin import METRICS
from ntfas_torch.metrics.metric import Metric, Sample
from ntfas_torch.metrics.user_metric import stored_metrics
from ntfas_torch.results.columns import COLUMNS as COLUMNS
from ntfas_torch.results.columns import swept_columns as swept_columns
from ntfas_torch.results.columns import with_all_columns
from ntfas_torch.results.delivery import deliver
from ntfas_torch.results.folder import RECORD
from ntfas_torch.results.record import CaseRecord, RunRecord, parse_case, parse_run
from ntfas_torch.results.reliability import drawn_once, reference_decision
from ntfas_torch.results.screen import screen_table as screen_table
from ntfas_torch.results.store import ScoreFile
from ntfas_torch.results.table import Row, write_mat_table, write_table

TABLES = ("results.csv", "results.mat", "results_by_user.csv", "results_by_user.mat")
_LARGEST_LOADED = 2**24
"""In bytes. Smaller files are copied into memory, because a memory map keeps its file open."""


@dataclass(frozen=True)
class Series:
    """One receiver's scores at one SNR.

    Attributes:
        case: the entry of `run.json` that they belong to.
        swept: the values of the options that get a column.
        scores: one record for each frame, with a field for each score that applies.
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

    @property
    def sample(self) -> Sample:
        """The scores of all users together."""
        scores = {name: self.scores[name] for name in self.scores.dtype.names or ()}
        return self._sample(scores, self.case.users)

    @property
    def user_samples(self) -> list[Sample]:
        """The scores of each single user, if the run has stored them."""
        stored = {
            metric.score: self.scores[metric.score_of_users]
            for metric in METRICS.values()
            if metric.measure_users and metric.score_of_users in (self.scores.dtype.names or ())
        }
        return [
            self._sample({name: values[:, user] for name, values in stored.items()}, users=1)
            for user in range(self.case.users if stored else 0)
        ]

    def row(self) -> dict[str, Any]:
        return self._row(dict.fromkeys(COLUMNS), self.sample)

    def user_rows(self) -> list[dict[str, Any]]:
        """A row for each user, counted from 1, if the run has stored their scores."""
        return [self._row({"user": user}, each) for user, each in enumerate(self.user_samples, 1)]

    def _sample(self, scores: Mapping[str, np.ndarray], users: int) -> Sample:
        payload = asdict(self.case.payloads[self.receiver])
        shares = {name: count * users // self.case.users for name, count in payload.items()}
        decision = reference_decision(self.case, self.receiver)
        return Sample(
            scores, users, **shares, channel_uses=self.case.channel_uses, decision=decision
        )

    def _row(self, first_cells: Row, sample: Sample) -> dict[str, Any]:
        metrics = stored_metrics(sample.scores)
        cells = {**first_cells, "frames": len(self.scores)}
        for metric in metrics:
            cells |= metric.cells(sample)
        options = {name: value for name, value in self.swept.items() if name not in cells}
        notes = {
            "varied": self.case.varied,
            "auto": " ".join(self.case.chosen),
            "ignores": self.case.caveats.get(self.receiver),
            "drawn_once": ", ".join(drawn_once(self.case)),
            "unreliable": ", ".join(_unreliable(metrics, sample)),
        }
        notes = {name: text for name, text in notes.items() if text}
        return {"receiver": self.receiver, "snr_db": self.snr_db, **options, **cells, **notes}


def read_series(folder: Path, record: Mapping[str, Any] | RunRecord) -> list[Series]:
    """The scores that the run in `folder` has stored so far, for each receiver, case and SNR."""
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


def _unreliable(metrics: Sequence[Metric], sample: Sample) -> list[str]:
    return [each.name for each in metrics if each.is_unreliable(sample.scores[each.score], sample)]
