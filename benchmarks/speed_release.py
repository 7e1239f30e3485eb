"""Whole commands beside another checkout: python -m benchmarks.speed_release CHECKOUT [ROUNDS]

Each runs in a process of its own, on all cores, from its start to its last figure. They take turns.
"""

import csv
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.timing import print_table

COMMANDS = (["receivers=[bals,fast,refined]", "frames=2500"], [])


def timed(checkout: Path, options: list[str]) -> tuple[float, float, list[str]]:
    """The seconds, a worker's largest peak in MiB, and the bit errors of each row."""
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ntfas_torch.cli.evaluate", *options, f"output={folder}"]
        start, peak = time.perf_counter(), 0.0
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        with subprocess.Popen(command, cwd=checkout, env=environment, **quiet) as process:
            while process.poll() is None:
                peak = max(peak, _peak_of_children(process.pid))
                time.sleep(0.05)
        seconds = time.perf_counter() - start
        with Path(folder, "results.csv").open(encoding="utf-8") as table:
            return seconds, peak, [row["bit_errors"] for row in csv.DictReader(table)]


def _peak_of_children(pid: int) -> float:
    """On Linux alone."""
    peaks = [0]
    with suppress(OSError, IndexError):
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            peaks.append(
                int(Path(f"/proc/{child}/status").read_text().split("VmHWM:")[1].split()[0])
            )
    return max(peaks) / 2**10


def compare(other: Path, rounds: int) -> None:
    here, rows = Path(__file__).parents[1], []
    for options in COMMANDS:
        jobs = (here, options), (here, [*options, "workers=1"]), (other, options)
        ours, alone, theirs = zip(
            *([timed(*job) for job in jobs] for _ in range(rounds)), strict=True
        )
        seconds = [f"{median(run[0] for run in runs):.1f}" for runs in (ours, alone, theirs)]
        ratio = median(b[0] / a[0] for a, b in zip(ours, theirs, strict=True))
        gap = max(
            abs(int(a or 0) - int(b or 0)) for a, b in zip(ours[0][2], alone[0][2], strict=True)
        )
        peak = max(run[1] for run in ours)
        rows.append(
            [f"`{' '.join(options) or 'default'}`", *seconds, f"{ratio:.2f}", f"{peak:.0f}", gap]
        )
    header = [
        "Seconds",
        "With workers=1",
        "Other's",
        "Speed-up",
        "MiB a worker",
        "Bit errors apart",
    ]
    print_table(f"Beside {other}", ["", *header], rows)


if __name__ == "__main__":
    if not sys.argv[1:] or not Path(sys.argv[1], "ntfas_torch").is_dir():
        sys.exit(__doc__)
    compare(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if sys.argv[2:] else 3)
