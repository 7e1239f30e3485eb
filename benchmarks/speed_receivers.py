"""Whole receivers against the paper's literal equations, and against the floor."""

from collections.abc import Callable

import numpy as np
import torch

from benchmarks import literal
from benchmarks.timing import FRAMES, SNR_DB, floor_job, interleaved, print_table, threads
from ntfas_torch import (
    BALSReceiver,
    RefinedReceiver,
    System,
    design_schedule,
    load_receiver,
    score,
    simulate,
)
from ntfas_torch.model.slot_schedule import PROTOCOLS, design_slot_schedule
from ntfas_torch.receivers.checkpoint import shipped_checkpoint
from ntfas_torch.receivers.trilinear import TrilinearReceiver

ROUNDS = 16
_LITERAL_FRAMES = FRAMES // ROUNDS
"""In each round, so that over all rounds the baseline sees the receivers' frames."""


def receivers() -> dict[str, torch.nn.Module]:
    schedule = design_schedule(System())
    slots = {name: design_slot_schedule(name, schedule, System.symbols) for name in PROTOCOLS}
    return {
        "bals": BALSReceiver(schedule),
        "fast": BALSReceiver(schedule, init="algebraic"),
        "unrolled": load_receiver(shipped_checkpoint(System.users, "algebraic")),
        "refined": RefinedReceiver(schedule),
        **{f"tals_{name}": TrilinearReceiver(own) for name, own in slots.items()},
    }


@torch.no_grad()
def compare_receivers(device: torch.device) -> None:
    schedule = design_schedule(System())
    frames = simulate(schedule, FRAMES, SNR_DB, device=device)
    stored = (frames.received, frames.reference[..., 0], frames.cascade)
    samples, references, cascades = (v.numpy(force=True).astype(complex) for v in stored)
    known = literal.selection_matrices(schedule.selection_values, schedule.num_ports)
    known = known, schedule.phase_values, schedule.code_values
    errors = np.empty(FRAMES)

    def baseline(index: int) -> None:
        for frame in range(index * _LITERAL_FRAMES, (index + 1) * _LITERAL_FRAMES):
            rng = np.random.default_rng(frame)
            h, g, _ = literal.algorithm_1(samples[frame], *known, references[frame], rng)
            error = literal.cascade(h, g) - cascades[frame]
            errors[frame] = (np.linalg.norm(error) / np.linalg.norm(cascades[frame])) ** 2

    def job(receiver: torch.nn.Module) -> Callable[..., object]:
        received = frames.received
        if isinstance(receiver, TrilinearReceiver):
            received = frames.add_noise(frames.signal(receiver.schedule), SNR_DB)
        return lambda _, count=FRAMES: receiver(received[:count], frames.reference[:count])

    batches = {name: job(receiver.to(device)) for name, receiver in receivers().items()}
    singles = {f"one {name}": lambda i, own=own: own(i, 1) for name, own in batches.items()}
    floor = floor_job(frames, schedule.mixing(frames.ris_to_bs, frames.user_to_ris))
    for count in (1, 2):
        with threads(count):
            jobs = {"literal": baseline, "floor": floor, **batches, **singles}
            seconds = interleaved(jobs, ROUNDS, device)
        slowest, least = seconds["literal"] / _LITERAL_FRAMES, seconds["floor"] / FRAMES
        nmse_db = f"{10 * np.log10(errors.mean()):.2f}"
        rows = [["literal equations", f"{1e3 * slowest:.1f}", 1, "", "", nmse_db, ""]]
        for name, own in batches.items():
            estimate, each = own(0), seconds[name] / FRAMES
            speed = f"{1e3 * each:.3f}", f"{slowest / each:.0f}", f"{each / least:.1f}"
            quality = score(estimate, frames).nmse_db, estimate.iterations.float().mean()
            alone = f"{1e3 * seconds[f'one {name}']:.1f}"
            rows.append([f"`{name}`", *speed, alone, f"{quality[0]:.2f}", f"{quality[1]:.1f}"])
        rows.append(["floor", f"{1e3 * least:.3f}", f"{slowest / least:.0f}", 1, "", "", ""])
        header = "ms/frame", "Speed-up", "Floors", "ms for one frame", "NMSE dB", "Iterations"
        print_table(f"Receivers, {count} thread(s)", ["", *header], rows)


@torch.no_grad()
def agrees_with_cpu(device: torch.device) -> bool:
    """Run each receiver on the same frames in both places, in double precision."""
    frames = simulate(design_schedule(System()), FRAMES, SNR_DB, precision="double")
    gaps = {}
    for name, receiver in receivers().items():
        inputs = frames.add_noise(frames.signal(receiver.schedule), SNR_DB), frames.reference
        here = receiver(*inputs)
        there = receiver.to(device)(*(values.to(device) for values in inputs))
        pairs = (here.symbols, there.symbols), (here.cascade, there.cascade)
        gaps[name] = float(torch.stack([(a - b.cpu()).abs().max() for a, b in pairs]).max())
    rows = [[f"`{name}`", f"{gap:.1e}"] for name, gap in gaps.items()]
    print_table(f"{device} against the CPU", ["", "Largest difference"], rows)
    return all(gap < 1e-6 for gap in gaps.values())
