"""The table of docs/benchmarks.md, from the per-frame scores of the two paper experiments.

python -m benchmarks.paper_claims outputs/paper_comparison outputs/paper_dimensions
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.timing import print_table
from ntfas_torch.cli.console import fail, plain_errors
from ntfas_torch.metrics import intervals
from ntfas_torch.results.folder import read_record
from ntfas_torch.results.rows import Series, read_series

SNRS_DB = (-5, 0, 5, 10)
_UNITS = {"bit_errors": "BER, %", "nmse": "NMSE, dB", "spectral_efficiency": "SE, bit/s/Hz"}


def difference(field: str, ours: Series, theirs: Series) -> str:
    """Ours against theirs on the same frames, with its 95% interval."""
    a, b = (each.scores[field].astype(float) for each in (ours, theirs))
    if field == "spectral_efficiency":
        return "{:+.3f} [{:+.3f}, {:+.3f}]".format(*intervals.mean(a - b))
    if field == "nmse":
        return "{:+.2f} [{:+.2f}, {:+.2f}]".format(*intervals.mean_db(a, b))
    ratio = intervals.mean_db(a / ours.case["bits_per_frame"], b / theirs.case["bits_per_frame"])
    return "{:+.0f} [{:+.0f}, {:+.0f}]".format(*100 * (10 ** (np.array(ratio) / 10) - 1))


def main(comparison: Path, dimensions: Path) -> None:
    series: dict[tuple[str, float], Series] = {}
    for each in read_series(comparison, read_record(comparison)):
        series[f"`{each.receiver}`", each.snr_db] = each
    for each in read_series(dimensions, read_record(dimensions)):
        series[f"K={each.swept['system.users']}, P={each.swept['system.slots']}", each.snr_db] = (
            each
        )

    rivals = [("`bals`", "`tals_npf`"), ("`bals`", "`tals_pf`")]
    sizes = [("K=4, P=20", "K=4, P=10"), ("K=8, P=20", "K=8, P=10")]
    sizes += [("K=8, P=10", "K=4, P=10"), ("K=8, P=20", "K=4, P=10")]
    random = [(name, "`random_design`") for name in ("`bals`", "`tals_npf`")]
    pairs = [(field, *pair) for field in _UNITS for pair in rivals]
    pairs += [("spectral_efficiency", *pair) for pair in random]
    pairs += [(field, *pair) for pair in sizes for field in ("bit_errors", "nmse")]
    rows = [
        [f"{ours} against {theirs}", _UNITS[field]]
        + [difference(field, series[ours, snr], series[theirs, snr]) for snr in SNRS_DB]
        for field, ours, theirs in pairs
    ]
    print_table("Paired differences", ["", "Of", *(f"{snr} dB" for snr in SNRS_DB)], rows)


if __name__ == "__main__":
    with plain_errors():
        if len(sys.argv) != 3:
            fail(f"Give the two runs' folders: {__doc__.splitlines()[-1]}")
        main(*map(Path, sys.argv[1:]))
