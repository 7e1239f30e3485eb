"""Time and peak memory as the system grows. Run as a module, it is one measured evaluation."""

import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import torch

from benchmarks.timing import FRAMES, SNR_DB, interleaved, print_table, threads
from ntfas_torch import BALSReceiver, System, design_schedule, score, simulate
from ntfas_torch.cli import evaluate
from ntfas_torch.experiments.scoring import clock

SIZES = {
    "default": {},
    "T=1000": {"symbols": 1000},
    "P=100, Nr=80": {"slots": 100, "ris_elements": 80},
    "I=50, N=80": {"blocks": 50, "ports": 80},
}
LARGE = System(8, 32, 8, 128, 12, 128, 200)


@torch.no_grad()
def scale_first_stage(device: torch.device, rounds: int = 7) -> None:
    jobs, spent, quality = {}, defaultdict(list), {}
    for size, changes in SIZES.items():
        system = System(**changes)
        schedule = design_schedule(system)
        count = FRAMES // 4 if changes else FRAMES
        frames = simulate(schedule, count, SNR_DB, symbols=system.symbols, device=device)
        for name, init in (("bals", "random"), ("fast", "algebraic")):

            def job(
                _: int, key: tuple = (size, name), own: tuple = (schedule, init, frames)
            ) -> None:
                schedule, init, frames = own
                receiver, ticks = BALSReceiver(schedule, init=init), []
                receiver.first_stage.register_forward_pre_hook(
                    lambda *_: ticks.append(-clock(device))
                )
                receiver.first_stage.register_forward_hook(lambda *_: ticks.append(clock(device)))
                estimate = receiver(frames.received, frames.reference)
                spent[key].append(sum(ticks) / len(frames.received))
                quality[key] = score(estimate, frames).nmse_db

            jobs[f"{size} {name}"] = job
    with threads(1):
        interleaved(jobs, rounds, device)
    rows = []
    for size in SIZES:
        rows.append([size])
        for name in ("bals", "fast"):
            each, base = (median(spent[own, name][1:]) for own in (size, "default"))
            rows[-1] += [f"{1e3 * each:.2f}", f"{each / base:.1f}", f"{quality[size, name]:.1f}"]
    header = ["", "`bals` ms", "Growth", "NMSE dB", "`fast` ms", "Growth", "NMSE dB"]
    print_table("Stage 1 per frame, 1 thread", header, rows)


def scale_memory(device: torch.device) -> None:
    """Each evaluation runs in a process of its own, since a peak never falls."""
    common = ["receivers=[bals,fast,refined]", "design=none", "frames=512", "workers=1"]
    cases = {
        size: [*common, *(f"system.{key}={value}" for key, value in changes.items())]
        for size, changes in SIZES.items()
    }
    cases["10 times the frames"] = [*common, "frames=5120"]
    cases["T=1000, 64-QAM"] = [*common, "system.symbols=1000", "modulation=64qam"]
    cases["`tracking`"] = [*common, "receivers=[tracking]", "doppler=0.1", "hardware.cfo=0.5"]
    cases["`tracking`, T=1000"] = [*cases["`tracking`"], "system.symbols=1000"]
    cases["one frame"] = [*common, "frames=1"]
    large = [f"system.{key}={value}" for key, value in vars(LARGE).items()]
    cases["K=8, N=32, M=8, Nr=128, I=12, P=128, T=200"] = [*large, "frames=16", "workers=1"]
    rows = []
    for name, options in cases.items():
        with TemporaryDirectory() as folder:
            options = [*options, f"snr_db={SNR_DB}", f"device={device}", f"output={folder}"]
            command = [sys.executable, "-m", "benchmarks.speed_scaling", *options]
            printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        rows.append([name, *printed.splitlines()[-1].split()])
    header = [
        "",
        "Seconds",
        "Peak MiB",
        *(["Peak MiB on the GPU"] if device.type == "cuda" else []),
    ]
    print_table("A whole evaluation at one SNR, all threads", header, rows)


def _peak_mib() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux alone has it
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return float("nan")


if __name__ == "__main__":
    start = clock(torch.device("cpu"))
    evaluate.main()
    on_gpu = (
        f"{torch.cuda.max_memory_allocated() / 2**20:.0f}" if torch.cuda.is_initialized() else ""
    )
    print(f"{clock(torch.device('cpu')) - start:.1f} {_peak_mib():.0f} {on_gpu}")
