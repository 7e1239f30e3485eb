"""How often the NMSE's 95% interval covers the true mean, and how often a row is `unreliable`.

One long run gives the true mean. Short runs are then drawn from its frames, with replacement.

    python benchmarks/interval_coverage.py [FRAMES]
"""

import sys

import numpy as np

from ntfas_torch import Constellation, evaluate
from ntfas_torch.metrics import intervals
from ntfas_torch.metrics.tails import (
    ReferenceDecision,
    has_heavy_tail,
    interval_with_wrong_references,
)

SHORT_RUNS = 1000
USERS, DATA_SYMBOLS = 4, 99
CASES = {
    "Rayleigh": {"snr_db": [5, 7.5]},
    "one path": {"snr_db": [5], "channel": {"model": "geometric", "paths": 1}},
}


def shares(scores: np.ndarray, frames: int, decision: ReferenceDecision | None) -> np.ndarray:
    """Of the short runs: Student's interval covers, ours covers, flagged, covers or is flagged."""
    true_db, found = intervals.mean_db(scores["nmse"]).value, []
    for run in np.random.default_rng(0).choice(scores, (SHORT_RUNS, frames)):
        plain = ours = intervals.mean_db(run["nmse"])
        if decision is not None:
            error_rates = run["symbol_errors"] / (USERS * DATA_SYMBOLS)
            ours = interval_with_wrong_references(run["nmse"], error_rates, USERS, decision)
        covers, flagged = ours.low <= true_db <= ours.high, has_heavy_tail(run["nmse"], decision)
        found.append([plain.low <= true_db <= plain.high, covers, flagged, covers or flagged])
    return np.mean(found, axis=0)


def main(long_run: int = 6000) -> None:
    decisions = {"fast": None, "refined": ReferenceDecision(Constellation("16psk"), references=1)}
    print("| Channel | Receiver | SNR | Frames | Student | Reported | Unreliable | Either |")
    print("|---" * 8 + "|")
    for channel, options in CASES.items():
        results = evaluate(receivers=[*decisions], frames=long_run, design="none", **options)
        for row in results.rows:
            name, snr_db = row["receiver"], row["snr_db"]
            for frames in (32, 500):
                cells = shares(results.scores(name, snr_db), frames, decisions[name])
                texts = [channel, name, f"{snr_db:g} dB", str(frames), *map("{:.0%}".format, cells)]
                print(f"| {' | '.join(texts)} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
