"""The figures of docs/benchmarks.md: python -m benchmarks.effects [SECTION ...]

NTFAS_CHANNELS and NTFAS_STATES may name a channel file and a table of a surface's states.
"""

import os
from typing import Any

import numpy as np

from benchmarks.sections import SEED, as_typed, by_receiver, compare, run_sections
from benchmarks.timing import print_table
from ntfas_torch import System, TrackingReceiver, score, simulate

FRAMES = 2000
ALL_THREE = {"direct_db": 0, "hardware.cfo": 0.5, "doppler": 0.1}


def tracking() -> None:
    cases = [{}, {"hardware.cfo": 1}, {"doppler": 0.05}, {"doppler": 0.2}, ALL_THREE]
    cases += [ALL_THREE | more for more in ({"modulation": "16qam"}, {"system.users": 8})]
    cases += [ALL_THREE | {"snr_db": 0}]
    if path := os.environ.get("NTFAS_CHANNELS"):
        cases += [ALL_THREE | {"snr_db": 20, "channel.path": path}]
    rows, names = [], ["refined", "tracking", "data_aided", "perfect_csi"]
    for case in cases:
        found = by_receiver(receivers=names, frames=FRAMES, **{"snr_db": 10} | case)
        errors = [f"{found[name]['nmse_db']:.2f}" for name in names[:3]]
        rates = [f"{found[name]['ber']:.1e}" for name in ("refined", "tracking", "perfect_csi")]
        rows.append([as_typed(case), *errors, *rates, found["tracking"]["unconverged"]])
    header = [*(f"NMSE {name}" for name in names[:3]), "BER refined", "tracking", "perfect_csi"]
    print_table(f"{FRAMES} frames, at 10 dB unless given", ["", *header, "Flagged"], rows)


def flags(frames: int = 500) -> None:
    """A frame is lost if over 1% of its bits are wrong, or its NMSE is above -10 dB."""
    rows = []
    for cfo, doppler in (1.5, 0), (3, 0), (0, 0.5), (0, 1), (2, 0.4):
        sent = simulate(System(), frames, 10, doppler=doppler, hardware={"cfo": cfo}, seed=SEED)
        estimate = TrackingReceiver(sent.schedule)(sent.received, sent.reference)
        scores = score(estimate, sent)
        lost = (scores.bit_errors > 0.01 * 4 * 99 * 4) | (scores.nmse > 0.1)
        flagged = ~estimate.converged
        rows.append([cfo, doppler, *(int(each.sum()) for each in (lost, lost & flagged, flagged))])
    header = ["cfo", "doppler", "Lost", "Of these flagged", "All flagged"]
    print_table(f"Beyond the limits, {frames} frames at 10 dB", header, rows)


def hard_frames(frames: int = 200) -> None:
    """Frames in which Y hardly has rank K, or in which the first decisions are often wrong."""
    rician = {"channel": {"model": "rician", "k_factor_db": 10}}
    turning = {"hardware.cfo": 0.5, "doppler": 0.1}
    cases = [
        {"system.users": 8, "modulation": "qpsk", **rician, "doppler": 0.05, "snr_db": -5},
        {
            "system.users": 8,
            "system.symbols": 10,
            "modulation": "16qam",
            "doppler": 0.1,
            "snr_db": 0,
        },
        {"system.symbols": 20, "modulation": "64qam", **turning, "snr_db": 40},
        {"system.symbols": 10, "modulation": "bpsk", **turning, "snr_db": 20},
    ]
    _print_errors(cases, ["refined", "tracking", "data_aided"], frames)


def hardware(frames: int = 200) -> None:
    """Which receiver does best under the impairments that none of them models."""
    unequal = {"channel": {"model": "geometric", "power_spread_db": 20}, "modulation": "64qam"}
    impairments = [{"hardware.phase_noise_deg": size} for size in (10, 30)]
    cases = [
        {**impairment, **users}
        for impairment in (*impairments, {"hardware.adc_bits": 3})
        for users in ({"snr_db": 10}, {**unequal, "snr_db": 30})
    ]
    _print_errors(cases, ["refined", "tracking"], frames)


def _print_errors(cases: list[dict[str, Any]], names: list[str], frames: int) -> None:
    rows = []
    for case in cases:
        found = by_receiver(receivers=names, frames=frames, **case)
        cells = [
            f"{row['nmse_db']:.1f}" + ("" if row["ber"] is None else f", {row['ber']:.1e}")
            for row in (found[name] for name in names)
        ]
        rows.append([as_typed(case), *cells, found["tracking"]["unconverged"]])
    print_table(f"NMSE in dB and BER, {frames} frames", ["", *names, "Flagged"], rows)


def surfaces() -> None:
    cases = [{}, {"direct_db": 0}]
    states = ["1bit", "2bit", *filter(None, [os.environ.get("NTFAS_STATES")])]
    cases += [{"hardware.ris_states": each} for each in states]
    names, rows = ["refined", "crb_known_symbols"], []
    for case in cases:
        found = by_receiver(receivers=names, frames=FRAMES, snr_db=10, **case)
        rows.append([as_typed(case), *(f"{found[name]['nmse_db']:.2f}" for name in names)])
    print_table(f"NMSE in dB at 10 dB, {FRAMES} frames", ["", *names], rows)


def wrong_model() -> None:
    """The bit errors of `refined` less those of `fast`, with a paired 95% interval."""
    unmodelled = [{"direct_db": level, "schedule.direct_link": False} for level in (-20, 0, 10)]
    sizes = {
        "hardware.cfo": (0.05, 0.1, 0.5),
        "doppler": (0.05, 0.2),
        "hardware.phase_noise_deg": (10, 30),
        "hardware.ris_error_deg": (15, 35),
        "hardware.adc_bits": (1, 3),
    }
    rows, snrs = [], [5, 10, 20]
    for case in [*unmodelled, *({name: size} for name in sizes for size in sizes[name])]:
        results = compare(receivers=["fast", "refined"], frames=FRAMES, snr_db=snrs, **case)
        rows.append([as_typed(case)])
        for snr_db in snrs:
            fast, refined = (
                results.scores(name, snr_db)["bit_errors"].astype(int)
                for name in ("fast", "refined")
            )
            margin = 1.96 * np.std(refined - fast) * FRAMES**0.5
            rows[-1].append(f"{fast.sum()}, {(refined - fast).sum():+d} ± {margin:.0f}")
    header = ["", *(f"{snr_db} dB" for snr_db in snrs)]
    print_table(f"Bit errors of fast, and refined's excess, in {FRAMES} frames", header, rows)


if __name__ == "__main__":
    run_sections(tracking, flags, hard_frames, hardware, surfaces, wrong_model)
