"""From per-frame scores to the rows of `results.csv`, and to the table on the screen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ntfas_torch.analysis import intervals
from ntfas_torch.results.store import ScoreFile
from ntfas_torch.results.table import aligned, as_text, write_mat_table, write_table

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
TABLES = ("results.csv", "results.mat")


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
    case: Mapping[str, Any]
    swept: Mapping[str, Any]
    scores: np.ndarray

    @property
    def label(self) -> str:
        return self.case["labels"][self.receiver]

    def row(self) -> dict[str, Any]:
        scores, case = self.scores, self.case
        fields, frames = scores.dtype.names or (), len(scores)
        row: dict[str, Any] = dict.fromkeys(COLUMNS)
        row["frames"], row["seconds"] = frames, float(scores["seconds"].sum(dtype=np.float64))
        row |= {
            name: int(scores[name].sum()) for name in ("failed", "unconverged") if name in fields
        }
        if "bit_errors" in fields:
            bits, symbols = case["bits_per_frame"], case["symbols_per_frame"]
            # A wrong reference symbol turns one user's whole row, at a bit or more per symbol.
            burst = symbols // case["settings"]["system.users"]
            errors = scores["bit_errors"]
            row["bits"], row["bit_errors"] = frames * bits, int(errors.sum(dtype=np.int64))
            row["ber"], row["ber_low"], row["ber_high"] = intervals.error_rate(errors, bits, burst)
            row["ser"] = float(scores["symbol_errors"].mean() / symbols)
        if "nmse" in fields:
            row["nmse_db"], row["nmse_low_db"], row["nmse_high_db"] = intervals.mean_db(
                scores["nmse"]
            )
            with np.errstate(divide="ignore"):
                row["nmse_median_db"] = float(
                    10 * np.log10(np.median(scores["nmse"].astype(float)))
                )
        if "spectral_efficiency" in fields:
            names = [f"spectral_efficiency{end}" for end in ("", "_low", "_high")]
            row |= zip(names, intervals.mean(scores["spectral_efficiency"]), strict=True)
        if "iterations" in fields:
            row["iterations"] = float(scores["iterations"].mean())
        own = {name: value for name, value in self.swept.items() if name not in row}
        return {"receiver": self.receiver, "snr_db": self.snr_db, **own, **row}


def read_series(folder: Path, record: Mapping[str, Any]) -> list[Series]:
    """All that the run in `folder` has scored so far."""
    found = []
    for index, case in enumerate(record["cases"]):
        points = [ScoreFile(folder, index, point).read() for point in range(len(case["snr_db"]))]
        for receiver in case["labels"]:
            for snr_db, scores in zip(case["snr_db"], points, strict=True):
                if len(scores):
                    found.append(Series(receiver, snr_db, case, case["swept"], scores[receiver]))
    return found


def write_results(folder: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_table(folder / TABLES[0], rows)
    write_mat_table(folder / TABLES[1], rows)


def swept_columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    names = dict.fromkeys(name for row in rows for name in row)
    return [name for name in names if name not in ("receiver", "snr_db", *COLUMNS)]


def screen_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """The main columns. A BER without errors is shown as its upper bound."""

    def number(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    swept = swept_columns(rows)
    return aligned(
        [
            {
                "receiver": row["receiver"],
                **{name: as_text(row.get(name)) for name in swept},
                "SNR dB": f"{row['snr_db']:g}",
                "frames": str(row["frames"]),
                "BER": f"<{row['ber_high']:.1e}" if row["ber"] == 0 else number(row["ber"], ".2e"),
                "NMSE dB": number(row["nmse_db"], ".2f"),
                "bit/s/Hz": number(row["spectral_efficiency"], ".2f"),
                "iterations": number(row["iterations"], ".1f"),
                "ms/frame": f"{1e3 * row['seconds'] / row['frames']:.3f}",
                "failed": number(row["failed"] or None, "d"),
            }
            for row in rows
        ]
    )
