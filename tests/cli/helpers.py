import csv
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
QUICK = ("frames=24", "snr_db=[0,10]", "receivers=[fast]", "design=none", "system.symbols=20")


def rows(folder, name="results.csv"):
    with (Path(folder) / name).open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def column(folder, name):
    return [row[name] for row in rows(folder)]


def assert_it_learned(folder, gain_db=0.0):
    """The validation loss of a training has fallen, and the NMSE by `gain_db` on average."""
    first, *_, last = rows(folder, "metrics.csv")
    assert float(last["validation_loss"]) < float(first["validation_loss"])
    gains = [float(first[name]) - float(last[name]) for name in first if name.startswith("nmse_db")]
    assert not gains or sum(gains) / len(gains) > gain_db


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


def offers(printed):
    """Each `try:` line, as the words to paste and its note."""
    lines = [line.removeprefix("try: ") for line in printed.splitlines() if line.startswith("try:")]
    return [(shlex.split(line, comments=True), line.partition("  # ")[2]) for line in lines]


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "it did not happen"
        time.sleep(0.02)


def is_running(pid):
    """A zombie has ended, and only waits for a parent to notice."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def children(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for task in tasks for child in task.read_text().split()]
