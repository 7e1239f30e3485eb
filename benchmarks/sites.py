"""The figures of docs/benchmarks.md: python -m benchmarks.sites [SECTION]

`speed` and `survey_cost` are timed, and need a quiet machine. `files` surveys each channel file
that the environment variable SITE_FILES lists, separated as PATH is. No test user is surveyed.
"""

import math
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from benchmarks.sections import SEED, by_receiver, run_sections
from benchmarks.timing import SNR_DB, interleaved, print_table, threads
from ntfas_torch import (
    Channel,
    RecordedChannel,
    RefinedReceiver,
    SiteReceiver,
    System,
    design_schedule,
    simulate,
    train,
)
from ntfas_torch.io.write import write_arrays
from ntfas_torch.model.draws import Draws
from ntfas_torch.options.channel_files import File
from ntfas_torch.solvers.site.beams import Beams
from ntfas_torch.solvers.site.site import learn_site
from ntfas_torch.solvers.site.survey import Users

LARGE = {"ris_elements": 256}
GEOMETRIC = {"channel": "geometric", "site_seed": 1}
HEADER = ["Site", "P", "NMSE dB", "Expected dB", "Share of the perfect-CSI rate", "Flagged"]


class EqualPaths(Channel):
    """H and every user have three paths of equal strength, from anywhere."""

    def draw(self, draws: Draws, system: System) -> tuple[torch.Tensor, torch.Tensor]:
        side = math.isqrt(system.ris_elements)

        def paths(stream: str, beams: Beams, count: int) -> torch.Tensor:
            turns = draws.uniform(stream, count, 3, 3)
            return beams.waves(turns[..., :2]) * torch.exp(2j * math.pi * turns[..., 2:])

        surface, ports = Beams(side, side), Beams(1, system.ports)
        ris_to_bs = (paths("ports", ports, 1).mT @ paths("H", surface, 1))[:, 0] / 3**0.5
        user_to_ris = paths("G", surface, system.users).sum(2).mT / 3**0.5
        return ris_to_bs, user_to_ris / side


@contextmanager
def surveyed(**options: Any) -> Iterator[Path]:
    """The checkpoint of a survey with the default options, and another seed than the tests'."""
    with TemporaryDirectory() as folder:
        quiet = warnings.catch_warnings(action="ignore")
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()), quiet:
            train("site", **options).save(path := Path(folder, "site.ckpt"))
        yield path


def measure(
    name: str, checkpoint: Path, slots: int, frames: int = 100, **options: Any
) -> list[Any]:
    """One row under `HEADER`. The rate is that of `design=ascent`, unless another is given."""
    options = {"design": "ascent", "snr_db": SNR_DB, "workers": 1} | options
    system = options.pop("system", {}) | {"slots": slots}
    receivers = ["site", "perfect_csi"]
    rows = by_receiver(
        receivers=receivers, checkpoint=checkpoint, system=system, frames=frames, **options
    )
    site, rate = rows["site"], rows["perfect_csi"]["spectral_efficiency"]
    share = f"{site['spectral_efficiency'] / rate:.2%}" if rate else ""
    levels = (f"{site[column]:.1f}" for column in ("nmse_db", "expected_nmse_db"))
    return [name, slots, *levels, share, f"{site['unconverged'] / frames:.0%}"]


def files() -> None:
    """The last sixth of each file's realisations, but at least 20, is kept for the test."""
    rows = []
    for path in filter(None, os.environ.get("SITE_FILES", "").split(os.pathsep)):
        with redirect_stdout(StringIO()):
            count = len(File(path))
        split, name = count - max(count // 6, 20), Path(path).stem
        channel = {"path": path}
        tested = {"channel": channel | {"realisations": [split, count]}}
        with surveyed(channel=channel | {"realisations": [0, split]}) as checkpoint:
            rows += [measure(name, checkpoint, slots, **tested) for slots in (10, 32)]
            for label, other in (
                ("at 0 dB", {"snr_db": 0}),
                ("untrained", {"catalog": {"site": {"trained": False}}}),
                ("sparse steps alone", {"catalog": {"site": {"priors": "sparse"}}}),
                ("H alone", {"catalog": {"site": {"priors": "white"}}}),
            ):
                rows.append(
                    measure(f"{name}, {label}", checkpoint, 10, **tested, **other, design="none")
                )
            stored = File(path, [split, count])
            for label, users in _strangers(stored.user_to_ris).items():
                others = {"channel": RecordedChannel(stored.ris_to_bs, users), "design": "none"}
                rows.append(measure(f"{name}, {label}", checkpoint, 10, **others))
    print_table("Channel files, at 10 dB", HEADER, rows)


def _strangers(user_to_ris: np.ndarray) -> dict[str, np.ndarray]:
    """G (F, Nr, K) of users that are unlike the surveyed ones."""
    side = math.isqrt(user_to_ris.shape[1])
    wave = Beams(side, side).waves(torch.tensor([0.4, 0.3])).numpy()
    noise = np.random.default_rng(SEED).standard_normal((*user_to_ris.shape, 2)) @ [1, 1j]
    return {"users from other directions": user_to_ris * wave[:, None], "Rayleigh users": noise}


def geometric() -> None:
    """Two sites. The checkpoint of the first is also tried on the second."""
    rows = []
    for site_seed in (1, 2):
        site = {"channel": "geometric", "site_seed": site_seed, "system": LARGE}
        with surveyed(**site) as checkpoint:
            name = f"site_seed={site_seed}"
            rows += [measure(name, checkpoint, slots, **site) for slots in (10, 32)]
            if site_seed == 1:
                other = site | {"site_seed": 2, "design": "none"}
                rows.append(
                    measure("site 2 with the checkpoint of site 1", checkpoint, 10, **other)
                )
    print_table("channel=geometric with 256 elements, at 10 dB", HEADER, rows)


def equal_paths() -> None:
    site = {"channel": EqualPaths(), "site_seed": 1, "system": LARGE}
    with surveyed(**site) as checkpoint:
        rows = [measure("Three equal paths", checkpoint, slots, **site) for slots in (10, 32)]
    print_table("Three paths of equal strength in H and in each user, at 10 dB", HEADER, rows)


def _level(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}"


def small_surface() -> None:
    with surveyed(site_seed=1) as checkpoint:
        given = {"checkpoint": checkpoint, "site_seed": 1, "snr_db": SNR_DB, "frames": 1000}
        rows = by_receiver(receivers=["site", "refined", "crb_known_symbols"], **given)
    cells = [
        [name, f"{row['nmse_db']:.2f}", _level(row.get("expected_nmse_db"))]
        for name, row in rows.items()
    ]
    print_table("The default system with site_seed=1", ["Receiver", *HEADER[2:4]], cells)


def recordings(frames: int = 250, in_a_file: int = 50) -> None:
    """The first site of `geometric`, from files that hold only Y, x1 and the schedule."""
    schedule = design_schedule(System(ris_elements=256, slots=256, symbols=20))
    with TemporaryDirectory() as folder:
        for first in range(0, frames, in_a_file):
            sent = simulate(schedule, in_a_file, SNR_DB, first_frame=first, **GEOMETRIC)
            arrays = {"Y": sent.received, "x1": sent.reference, "ports": schedule.selection}
            arrays |= {"Theta": schedule.phases, "C": schedule.codes}
            write_arrays(f"{folder}/{first:04}.npz", {k: v.numpy() for k, v in arrays.items()})
        with surveyed(input=folder, modulation="16psk") as checkpoint:
            site = GEOMETRIC | {"system": LARGE}
            rows = [measure("From recordings", checkpoint, slots, **site) for slots in (10, 32)]
    print_table("site_seed=1, surveyed from recordings with T=20", HEADER, rows)


@torch.no_grad()
def speed(rounds: int = 5) -> None:
    """The time depends on the sizes and on the rank of H, so no survey has to be run for it."""
    rows = []
    for elements in (256, 1024):
        short = simulate(System(ris_elements=elements), 64, SNR_DB, seed=SEED, **GEOMETRIC)
        sizes = System(ris_elements=elements, slots=elements)
        long = simulate(sizes, 4096 // elements, SNR_DB, seed=SEED, **GEOMETRIC)
        beams = Beams(math.isqrt(elements), math.isqrt(elements))
        channels = short.user_to_ris.mT.flatten(0, 1) * elements**0.5
        users = Users(channels, torch.zeros(len(channels)), torch.ones(len(channels)))
        known = learn_site(short.ris_to_bs[0], 1e-5, beams, users)
        site = SiteReceiver(short.schedule, known.stored())
        pairs = {"site": (site, short), "refined": (RefinedReceiver(long.schedule), long)}
        jobs = {
            name: lambda _, receiver=receiver, sent=sent: receiver(sent.received, sent.reference)
            for name, (receiver, sent) in pairs.items()
        }
        with threads(1):
            seconds = interleaved(jobs, rounds, torch.device("cpu"))
        each = [1e3 * seconds[name] / len(sent.received) for name, (_, sent) in pairs.items()]
        rows.append([elements, *(f"{ms:.1f}" for ms in each), f"{each[0] / each[1]:.2f}"])
    header = ["Nr", "site with P=10, ms", "refined with P=Nr, ms", "Ratio"]
    print_table("The time of one frame, on one thread", header, rows)


def survey_cost() -> None:
    """The whole command with its defaults, on two threads. Memory is the largest so far."""
    import resource  # which Windows does not have

    rows = []
    for elements in (256, 1024):
        with TemporaryDirectory() as folder:
            typed = ["model.receiver=site", "channel=geometric", "site_seed=1", f"output={folder}"]
            command = [sys.executable, "-m", "ntfas_torch.cli.train", *typed]
            start = time.perf_counter()
            subprocess.run(
                [*command, f"system.ris_elements={elements}", "device=cpu"],
                check=True,
                capture_output=True,
                env=os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"},
            )
            seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        rows.append([elements, f"{seconds:.0f}", f"{peak:.2f}"])
    print_table("A survey of 250 frames", ["Nr", "Seconds", "Peak memory, GiB"], rows)


if __name__ == "__main__":
    run_sections(files, geometric, equal_paths, small_surface, recordings, speed, survey_cost)
