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
    TrackingReceiver,
    TurboReceiver,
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
def compare_tracking(device: torch.device, rounds: int = 5) -> None:
    """`refined` gets ideal frames, on which it is fastest."""
    effects = {"direct_db": 0, "doppler": 0.1, "hardware": {"cfo": 0.5}}
    cases = {
        "`refined`": (RefinedReceiver, {}),
        "`tracking`, no effect": (TrackingReceiver, {}),
        "`tracking`, `doppler=0.2`": (TrackingReceiver, {"doppler": 0.2}),
        "`tracking`, all three effects": (TrackingReceiver, effects),
        "the same at T=1000": (TrackingReceiver, effects | {"symbols": 1000}),
    }
    jobs = {}
    for name, (kind, options) in cases.items():
        sent = simulate(System(), 128, SNR_DB, device=device, **options)
        receiver = kind(sent.schedule)
        jobs[name] = lambda _, own=receiver, f=sent: own(f.received, f.reference)
    with threads(1):
        seconds = interleaved(jobs, rounds, device)
    rows = [
        [name, f"{1e3 * each / 128:.2f}", f"{each / seconds['`refined`']:.1f}"]
        for name, each in seconds.items()
    ]
    print_table("Tracking, 1 thread", ["", "ms/frame", "Times `refined`"], rows)


@torch.no_grad()
def compare_turbo(device: torch.device, rounds: int = 5) -> None:
    rows = []
    for snr_db in (-5, 0, 5, 10):
        sent = simulate(System(), FRAMES, snr_db, code="ldpc", device=device)
        refined, turbo = RefinedReceiver(sent.schedule), TurboReceiver(sent.schedule)
        jobs = {
            "once": lambda _, f=sent, r=refined: score(r(f.received, f.reference), f),
            "turbo": lambda _, f=sent, r=turbo: score(r(f.received, f.reference), f),
        }
        with threads(1):
            once, looped = interleaved(jobs, rounds, device).values()
        times = (f"{1e3 * each / FRAMES:.2f}" for each in (once, looped))
        rows.append([snr_db, *times, f"{looped / once:.2f}"])
    header = ["SNR dB", "`refined` and one decoding, ms", "`turbo`, ms", "Ratio"]
    print_table("A coded frame, 1 thread", header, rows)
