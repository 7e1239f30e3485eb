"""Whole commands beside releases: python -m benchmarks.speed_release LATEST [FIRST] [rounds=N]

LATEST is a checkout of 42f9cd2, beside which the default run and a run of one frame are timed.
FIRST is one of 70a3aae, for the long run. Without it, LATEST serves there too. Each command runs in
a process of its own, on all cores, from its start to its last figure, and the checkouts take turns.
"""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.timing import print_table

HERE = Path(__file__).parents[1]
ONE_FRAME, DEFAULT = ["frames=1"], []
LONG = ["receivers=[bals,fast,refined]", "frames=2500"]


def timed(checkout: Path, options: list[str]) -> tuple[float, dict[tuple[str, str], int]]:
    """The seconds of one command, and the bit errors of each receiver and SNR."""
    # An installed package has its bytecode, and may use every core.
    unset = ("PYTHONDONTWRITEBYTECODE", "_NUM_THREADS")
    environment = {name: value for name, value in os.environ.items() if not name.endswith(unset)}
    environment["PYTHONPATH"] = str(checkout)
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ntfas_torch.cli.evaluate", *options, f"output={folder}"]
        start = time.perf_counter()
        done = subprocess.run(command, cwd=checkout, env=environment, capture_output=True)
        seconds = time.perf_counter() - start
        if done.returncode:
            sys.exit(done.stderr.decode(errors="replace"))
        with Path(folder, "results.csv").open(encoding="utf-8") as table:
            rows = [row for row in csv.DictReader(table) if row["bit_errors"]]
    return seconds, {(row["receiver"], row["snr_db"]): int(row["bit_errors"]) for row in rows}


def compare(other: Path, options: list[str], rounds: int) -> list[str]:
    """A row of the table. Its last cell shows that both checkouts did the same work."""
    turns = [(timed(HERE, options), timed(other, options)) for _ in range(rounds)]
    ratios = [theirs[0] / ours[0] for ours, theirs in turns]
    (_, ours), (_, theirs) = turns[0]
    apart = max(abs(ours[key] - theirs[key]) for key in ours.keys() & theirs.keys())
    return [
        f"`{' '.join(options)}`" if options else "none",
        other.name,
        *(f"{median(turn[side][0] for turn in turns):.1f}" for side in (0, 1)),
        f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
        f"{apart} of {max(theirs.values())}",
    ]


def main(arguments: list[str]) -> None:
    checkouts = [Path(word).resolve() for word in arguments if not word.startswith("rounds=")]
    rounds = next((int(word[7:]) for word in arguments if word.startswith("rounds=")), 1)
    if not checkouts or not all((each / "ntfas_torch").is_dir() for each in checkouts):
        sys.exit(__doc__)
    for checkout in {HERE, *checkouts}:  # writes the bytecode, and fills the disk's cache
        timed(checkout, ONE_FRAME)
    latest, first = checkouts[0], checkouts[-1]
    jobs = (latest, ONE_FRAME, 3 * rounds), (latest, DEFAULT, 2 * rounds), (first, LONG, rounds)
    header = "Options", "Beside", "Seconds", "The other's", "Speed-up", "Bit errors apart"
    print_table("Whole runs", header, [compare(*job) for job in jobs])


if __name__ == "__main__":
    main(sys.argv[1:])
