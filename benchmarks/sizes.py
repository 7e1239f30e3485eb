"""The figures of docs/benchmarks.md: python -m benchmarks.sizes [SECTION ...]

A system runs well if `fast` is within 1.5 dB of `crb` at 20 dB, or without a bound below -20 dB.
"""

import re
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from typing import NamedTuple

import numpy as np

from benchmarks.sections import by_receiver, run_sections
from benchmarks.timing import print_table
from ntfas_torch import evaluate

MOST_GAP_DB, MOST_NMSE_DB = 1.5, -20


class Verdict(NamedTuple):
    sizes: dict[str, int]
    mended: bool
    seconds: float  # until the system was accepted, or a line offered
    nmse_db: float
    gap_db: float | None

    @property
    def is_well(self) -> bool:
        return self.nmse_db < MOST_NMSE_DB if self.gap_db is None else self.gap_db < MOST_GAP_DB


def random_sizes(seed: int) -> dict[str, int]:
    """Uniform on a logarithmic scale."""
    rng = np.random.default_rng(seed)
    ranges = {"users": (1, 16), "ports": (1, 100), "ris_elements": (1, 128), "rf_chains": (1, 16)}
    ranges |= {"blocks": (2, 20), "slots": (2, 40), "symbols": (10, 200)}
    return {name: round(np.exp(rng.uniform(*np.log(ends)))) for name, ends in ranges.items()}


def first_offer(sizes: dict[str, int]) -> dict[str, int]:
    """The sizes in the first `try:` line of a refusal or a warning, if there is one."""
    quiet = redirect_stdout(StringIO()), redirect_stderr(StringIO())
    with quiet[0], quiet[1], warnings.catch_warnings(action="error", category=UserWarning):
        try:
            evaluate(system=sizes, receivers=["fast"], snr_db=20, frames=1, design="none")
        except (ValueError, UserWarning) as complaint:
            line = re.findall(r"^try: ([^#\n]*)", str(complaint), re.MULTILINE)[:1]
            return {name: int(n) for name, n in re.findall(r"system\.(\w+)=(\d+)", "".join(line))}
    return {}


def judge(sizes: dict[str, int], frames: int) -> Verdict:
    start = time.perf_counter()
    offer = first_offer(sizes)
    seconds = time.perf_counter() - start
    options = {"system": sizes | offer, "snr_db": 20, "frames": frames, "workers": 1}
    rows = by_receiver(default_receivers=["fast", "crb"], **options)
    nmse_db = rows["fast"]["nmse_db"]
    gap_db = nmse_db - rows["crb"]["nmse_db"] if "crb" in rows else None
    return Verdict(sizes | offer, bool(offer), seconds, nmse_db, gap_db)


def random_systems(count: int = 100) -> None:
    verdicts = []
    for seed in range(count):
        sizes = random_sizes(seed)
        # The mean of few unknowns varies much from frame to frame, and small systems are quick.
        verdicts.append(judge(sizes, 32 if sizes["users"] > 4 else 256))
        if not verdicts[-1].is_well:
            print(verdicts[-1])
    print(
        f"{sum(each.is_well for each in verdicts)} of {len(verdicts)} ran well, "
        f"{sum(each.mended for each in verdicts)} of them after a try: line. The slowest answer "
        f"took {max(each.seconds for each in verdicts):.1f} s."
    )


def table() -> None:
    rows = []
    systems = [(2, 8, 2, 16), (4, 8, 4, 8), (4, 8, 4, 64), (4, 32, 4, 16), (4, 100, 8, 32)]
    for sizes in [*systems, (8, 8, 4, 16), (8, 16, 4, 32), (16, 16, 4, 16), (16, 32, 8, 64)]:
        system = dict(zip(("users", "ports", "rf_chains", "ris_elements"), sizes, strict=True))
        system |= {"blocks": "auto", "slots": "auto"}
        found = by_receiver(system=system, receivers=["fast", "crb"], snr_db=20, frames=200)
        chosen = (found["fast"][f"system.{name}"] for name in ("blocks", "slots"))
        rows.append([*sizes, *chosen, *(f"{row['nmse_db']:.1f}" for row in found.values())])
    print_table("Sizes from auto", ["K", "N", "M", "Nr", "I", "P", "`fast`, dB", "`crb`, dB"], rows)


if __name__ == "__main__":
    run_sections(table, random_systems)
