import csv
import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
QUICK = ("frames=24", "snr_db=[0,10]", "receivers=[fast]", "design=none", "system.symbols=20")


def rows(folder, name="results.csv"):
    with (Path(folder) / name).open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def column(folder, name):
    return [row[name] for row in rows(folder)]


def counts(folder):
    """All that must be exactly repeatable."""
    names = ("receiver", "snr_db", "frames", "failed", "bit_errors", "ser")
    return [[row[name] for name in names] for row in rows(folder)]


def start(command, *arguments):
    """The command in a process of its own."""
    return subprocess.Popen(
        [sys.executable, "-m", f"ntfas_torch.cli.{command}", *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        # A parent that runs in the background hands on an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finish(process, status=0):
    printed, _ = process.communicate(timeout=240)
    assert process.returncode == status, printed
    return printed
