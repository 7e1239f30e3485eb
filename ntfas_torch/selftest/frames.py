"""Whether a device draws frames as the model says."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from ntfas_torch.model.draws import BLOCK_FRAMES, PRECISIONS, Draws
from ntfas_torch.model.system import System
from ntfas_torch.options.simulate import simulate
from ntfas_torch.selftest.finding import FRAMES, ROUNDING, SNR_DB, Finding, deviation, on_host

_STANDARD_ERRORS = 5
"""By chance, one device in 10^4 would exceed this in one of the statistics."""


def draws(device: torch.device) -> Iterator[Finding]:
    source, length, levels = Draws(0, 0, 8 * BLOCK_FRAMES, device=device), 4096, 16
    normal = on_host(source.normal("noise", length))
    others = (
        np.roll(normal, 1, 1),
        np.roll(normal, 1, 0),
        np.roll(normal, BLOCK_FRAMES, 0),
        on_host(source.normal("other", length)),
        on_host(replace(source, seed=1).normal("noise", length)),
    )
    integers = on_host(source.integers("symbols", levels, length))
    uniform = np.floor(levels * on_host(source.uniform("angles", length)))
    power = abs(normal) ** 2
    # Each of these has the mean 0.
    terms = {
        "Gaussian moments and tail": [normal, normal**2, power - 1, (power > 6) - np.exp(-6)],
        "correlations": [normal * each.conj() for each in others],
        "uniform counts": [
            (each == level) - 1 / levels for each in (integers, uniform) for level in range(levels)
        ],
    }
    for name, own in terms.items():
        with np.errstate(divide="ignore", invalid="ignore"):
            worst = np.max([abs(each.mean()) / each.std() * each.size**0.5 for each in own])
        yield Finding(f"{name}, in standard errors", worst, _STANDARD_ERRORS)
    part = on_host(replace(source, start=5, count=30).normal("noise", length))
    yield Finding("values that change with the batch", np.sum(part != normal[5:35]), 0)


def simulation(device: torch.device) -> Iterator[Finding]:
    frames = simulate(System(), 16 * FRAMES, SNR_DB, device=device)
    signal = on_host(frames.signal(frames.schedule))  # type: ignore[arg-type]
    ratio = np.mean(abs(signal) ** 2) / np.mean(abs(on_host(frames.received) - signal) ** 2)
    yield Finding("dB from the nominal SNR", abs(10 * np.log10(ratio) - SNR_DB), 0.3)

    effects = {"direct_db": 0, "doppler": 0.1, "hardware": {"cfo": 0.5}}
    frames = simulate(System(), FRAMES, SNR_DB, precision="double", **effects)  # type: ignore[arg-type]
    for precision in PRECISIONS:
        same = simulate(System(), FRAMES, SNR_DB, precision=precision, **effects)  # type: ignore[arg-type]
        received = same.to(device).receive(same.schedule, SNR_DB)  # type: ignore[arg-type]
        gap = deviation(received, frames.received)
        yield Finding(f"Y with effects, {precision}, from the CPU's", gap, ROUNDING[precision] / 10)
