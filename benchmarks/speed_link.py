"""Link design and the bound beside another checkout: python -m benchmarks.speed_link CHECKOUT

Each checkout runs in a process of its own, on one thread and the same channels. They take turns.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np
import torch

SNR_DB = 10
CASES = (
    ("svd", {}, 500),
    ("svd", {"ris_elements": 32}, 200),
    ("ascent", {}, 500),
    ("ascent", {"ris_elements": 32}, 200),
    ("ascent", {"ports": 4, "ris_elements": 32}, 200),
    ("ascent", {"ports": 256, "rf_chains": 8, "ris_elements": 256}, 14),
    ("crb", {}, 200),
    ("crb", {"ris_elements": 256, "slots": 256}, 1),
    ("crb", {"ris_elements": 256, "slots": 96}, 1),
)
"""The job, the sizes that are not the default ones, and the frames."""


def use_checkout(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    torch.set_num_threads(1)


def measure(job: str, sizes: dict[str, int], frames: int) -> tuple[float, float]:
    """The CPU seconds per frame, and the mean rate in bit/s/Hz or the bound in dB."""
    # Not at the top, where the checkout is yet to be chosen.
    from ntfas_torch import System, design_link, design_schedule, spectral_efficiency
    from ntfas_torch.metrics.bounds import cascade_crb

    system, rng = System(**sizes), np.random.default_rng(0)

    def gaussian(rows: int, columns: int) -> torch.Tensor:
        values = rng.standard_normal((frames, rows, columns, 2)) @ [1, 1j] / 2**0.5
        return torch.from_numpy(values).to(torch.complex64)

    h = gaussian(system.ports, system.ris_elements)
    g = gaussian(system.ris_elements, system.users) / system.ris_elements**0.5
    if job == "crb":
        schedule, x = design_schedule(system), gaussian(system.users, system.symbols).sgn()
        start = time.process_time()
        bound = cascade_crb(schedule, h, g, x, system.references)
        seconds = time.process_time() - start
        return seconds / frames, 10 * float((system.users * bound).mean().log10()) - SNR_DB
    start = time.process_time()
    link = design_link(h, g, system.rf_chains, SNR_DB, method=job)
    seconds = time.process_time() - start
    return seconds / frames, float(spectral_efficiency(h, g, link, SNR_DB).mean())


def compare(other: Path, rounds: int, jobs: list[str]) -> None:
    from benchmarks.timing import print_table

    spawn, rows = multiprocessing.get_context("spawn"), []
    with (
        ProcessPoolExecutor(1, spawn, use_checkout, (Path(__file__).parents[1],)) as ours,
        ProcessPoolExecutor(1, spawn, use_checkout, (other,)) as theirs,
    ):
        for job, sizes, frames in (case for case in CASES if case[0] in jobs):
            runs = [
                [pool.submit(measure, job, sizes, frames).result() for pool in (ours, theirs)]
                for _ in range(1 + rounds)
            ]
            seconds, results = np.array(runs[1:]).T  # the first round warms up
            rows.append(
                [
                    f"`{job}`",
                    " ".join(f"{name}={size}" for name, size in sizes.items()) or "default",
                    *(f"{1e3 * median(each):.4g}" for each in seconds),
                    f"{median(seconds[1] / seconds[0]):.2f}",
                    *(f"{each:.3f}" for each in results[:, 0]),
                ]
            )
    header = ["", "Sizes", "ms/frame", "Other's", "Speed-up", "bit/s/Hz or dB", "Other's"]
    print_table(f"Beside {other}, 1 thread", header, rows)


if __name__ == "__main__":
    names = sorted({case[0] for case in CASES})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the folder that holds the other ntfas_torch/")
    parser.add_argument("--rounds", type=int, default=5, choices=range(1, 100), metavar="N")
    parser.add_argument("--only", nargs="+", default=names, choices=names)
    arguments = parser.parse_args()
    if not (arguments.checkout / "ntfas_torch" / "__init__.py").is_file():
        parser.error(f"{arguments.checkout} holds no ntfas_torch/.")
    compare(arguments.checkout.resolve(), arguments.rounds, arguments.only)
