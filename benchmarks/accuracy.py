"""The figures in the docs that no sweep gives: python -m benchmarks.accuracy [SECTION ...]"""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.sections import run_sections
from benchmarks.timing import print_table
from ntfas_torch import (
    BALSReceiver,
    RefinedReceiver,
    Schedule,
    System,
    design_schedule,
    load_receiver,
    score,
    simulate,
)
from ntfas_torch.metrics import intervals
from ntfas_torch.model.constellation import NAMES
from ntfas_torch.model.frames import Frames
from ntfas_torch.receivers.checkpoint import shipped_checkpoint

_BATCH = 250


def batches(schedule: Schedule, frames: int, snr_db: float, **options: Any) -> Iterator[Frames]:
    for first in range(0, frames, _BATCH):
        yield simulate(schedule, _BATCH, snr_db, first_frame=first, **options)


def errors(receiver: BALSReceiver, frames: Frames) -> np.ndarray:
    return score(receiver(frames.received, frames.reference), frames).nmse.numpy()


def noise_free() -> None:
    rows = []
    for users in (4, 8):
        schedule = design_schedule(System(users))
        receivers = [BALSReceiver(schedule, init=init) for init in ("random", "algebraic")]
        for precision in ("single", "double"):
            (frames,) = batches(schedule, _BATCH, math.inf, precision=precision)
            levels = (errors(each, frames) for each in (*receivers, RefinedReceiver(schedule)))
            rows.append([users, precision, *(f"{10 * np.log10(e.mean()):.0f}" for e in levels)])
    print_table("Noise-free NMSE in dB", ["K", "Precision", "`bals`", "`fast`", "`refined`"], rows)


def unrolling(frames: int = 2000, snrs: tuple[int, ...] = (-5, 0, 5, 10, 15, 20)) -> None:
    schedule = design_schedule(System(users=8))
    receivers = {}
    for init, layers in (("free", 10), ("algebraic", 4)):
        name = f"{init} start, {layers} layers"
        receivers[f"{name}, untrained"] = BALSReceiver(schedule, init=init, layers=layers)
        receivers[f"{name}, trained"] = load_receiver(shipped_checkpoint(8, init))
    converged = "converged BALS, from the true X"
    found: dict[str, dict[int, list[np.ndarray]]] = {}
    for snr_db in snrs:
        for batch in batches(schedule, frames, snr_db):
            genie = BALSReceiver(schedule, init=batch.symbols, tolerance=1e-6)
            for name, receiver in {converged: genie, **receivers}.items():
                found.setdefault(name, {}).setdefault(snr_db, []).append(errors(receiver, batch))
    joined = {name: [np.concatenate(own[snr]) for snr in snrs] for name, own in found.items()}
    rows = [
        [name, *(f"{intervals.mean_db(e).value:.2f}" for e in own)] for name, own in joined.items()
    ]
    print_table(f"NMSE in dB, K=8, {frames} frames", ["", *(f"{snr} dB" for snr in snrs)], rows)
    *_, untrained, trained = joined.values()
    gain = intervals.mean_db(untrained[0], trained[0])
    print("\nThe algebraic network's gain at {} dB: {:.2f} [{:.2f}, {:.2f}]".format(snrs[0], *gain))


def other_channels(frames: int = 256, snrs: tuple[int, ...] = (-5, 5, 20, 40)) -> None:
    """The shipped network beside `fast`. CHANNEL_FILES may name files of 4 users, as PATH does."""
    drawn = {
        "Rayleigh": {"model": "rayleigh"},
        "Rician, 20 dB": {"model": "rician", "k_factor_db": 20},
        "Geometric": {"model": "geometric"},
        "Geometric, one path": {"model": "geometric", "paths": 1},
    }
    cases = [(name, users, channel) for name, channel in drawn.items() for users in (4, 8)]
    files = filter(None, os.environ.get("CHANNEL_FILES", "").split(os.pathsep))
    cases += [(Path(file).name, 4, {"path": file}) for file in files]
    rows = []
    for name, users, channel in cases:
        schedule = design_schedule(System(users=users))
        shipped = load_receiver(shipped_checkpoint(users, "algebraic"))
        receivers = shipped, BALSReceiver(schedule, init="algebraic")
        rows.append([name, users])
        for snr_db in snrs:
            own = batches(schedule, frames, snr_db, channel=channel, modulation="qpsk")
            pair = np.hstack([[errors(each, batch) for each in receivers] for batch in own])
            rows[-1].append(f"{intervals.mean_db(*pair).value:+.1f}")
    header = ["Channel", "K", *(f"{snr} dB" for snr in snrs)]
    print_table(f"NMSE of unrolled less that of fast, in dB, {frames} frames", header, rows)


def calibration(frames: int = 5000) -> None:
    schedule = design_schedule(System())
    receiver, rows = RefinedReceiver(schedule), []
    for snr_db in (0, 5):
        predicted, counted = [], []
        for batch in batches(schedule, frames, snr_db):
            llr = receiver(batch.received, batch.reference).llr[:, :, 1:]
            predicted.append(torch.sigmoid(-llr.abs()).mean())
            counted.append(
                ((llr > 0) != batch.constellation.bits(batch.labels[..., 1:])).float().mean()
            )
        rows.append([snr_db, f"{np.mean(predicted):.2e}", f"{np.mean(counted):.2e}"])
    print_table(f"BER from the LLRs, {frames} frames", ["SNR dB", "Predicted", "Counted"], rows)


def least_gain(frames: int = 500) -> None:
    """Where does `refined` gain least over `bals`, from -10 to 40 dB?"""
    schedule, rows = design_schedule(System()), []
    for modulation in NAMES:
        receivers = BALSReceiver(schedule), RefinedReceiver(schedule, modulation)
        rows.append([modulation])
        for symbols in (10, 20, 100):
            gains = {}
            for snr_db in range(-10, 41, 5):
                own = batches(schedule, frames, snr_db, symbols=symbols, modulation=modulation)
                pair = np.hstack([[errors(each, batch) for each in receivers] for batch in own])
                gains[snr_db] = intervals.mean_db(*pair).value
            worst = min(gains, key=gains.__getitem__)
            rows[-1].append(f"{gains[worst]:.1f} at {worst} dB")
    print_table(f"The least gain in dB, {frames} frames", ["", "T=10", "T=20", "T=100"], rows)


if __name__ == "__main__":
    with torch.no_grad():
        run_sections(noise_free, unrolling, other_channels, calibration, least_gain)
