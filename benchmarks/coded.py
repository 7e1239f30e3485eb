"""The figures of docs/benchmarks.md: python -m benchmarks.coded [SECTION ...]"""

import numpy as np

from benchmarks.sections import SEED, as_typed, compare, run_sections
from benchmarks.timing import print_table
from ntfas_torch import System, TurboReceiver, simulate

FRAMES = 2000


def threshold(target: float = 1e-2) -> None:
    """The SNR for a BLER, interpolated between the two points around it."""
    grids = {("turbo", "perfect_csi"): "[-4.75:0.5:-3.25]", ("bals", "refined"): "[1:1:5]"}
    rows = []
    for names, snrs in grids.items():
        found = compare(code="ldpc", receivers=names, snr_db=snrs, frames=FRAMES).rows
        for name in names:
            own = [(r["snr_db"], r["bler"]) for r in found if r["receiver"] == name and r["bler"]]
            snr_db, bler = np.array(own[::-1]).T
            needed = np.interp(np.log(target), np.log(bler), snr_db, left=np.nan, right=np.nan)
            rows.append([f"`{name}`", f"{needed:.2f}"])
    print_table(f"The SNR for a BLER of {target}, {FRAMES} frames", ["", "dB"], rows)


def against_base() -> None:
    cases = [
        ({"modulation": "qpsk"}, [-12, -10, -6]),
        ({"modulation": "16qam"}, [-6, -4, 0]),
        ({"system.users": 8}, [-1, 1, 4]),
        ({"hardware.cfo": 0.5, "doppler": 0.1}, [-5, -2.5, 0]),
    ]
    rows = []
    for case, snrs in cases:
        base = "tracking" if "doppler" in case else "refined"
        found = compare(code="ldpc", receivers=[base, "turbo"], snr_db=snrs, frames=FRAMES, **case)
        bler = {(row["receiver"], row["snr_db"]): row["bler"] for row in found.rows}
        for snr_db in snrs:
            both = (f"{bler[name, snr_db]:.4f}" for name in (base, "turbo"))
            rows.append([as_typed(case), snr_db, *both])
    print_table(f"BLER, {FRAMES} frames", ["", "SNR dB", "Its base", "`turbo`"], rows)


def undetected() -> None:
    rows = []
    for modulation, snr_db in ("16psk", -6), ("16psk", -4), ("qpsk", -12), ("16qam", -6):
        passed = wrong = 0
        for first in range(0, FRAMES, 250):
            options = {"modulation": modulation, "code": "ldpc", "first_frame": first}
            sent = simulate(System(), 250, snr_db, seed=SEED, **options)
            estimate = TurboReceiver(sent.schedule, modulation)(sent.received, sent.reference)
            passed += int(estimate.decoded.sum())
            wrong += int((estimate.decoded[..., 0] & (estimate.bits != sent.bits).any(-1)).sum())
        rows.append([modulation, snr_db, passed, wrong])
    print_table("Words that turbo calls decoded", ["", "SNR dB", "Decoded", "Wrong"], rows)


def pilots(frames: int = 500) -> None:
    snrs, lengths = [-7.5, -5, -2.5, 0, 2.5], [4, 8, 12, 16, 24, 32]
    sweep = {"catalog.pilots.frame_references": lengths}
    found = compare(code="ldpc", receivers=["pilots"], snr_db=snrs, frames=frames, sweep=sweep).rows
    goodput = np.reshape([f"{row['goodput']:.4f}" for row in found], (len(lengths), -1))
    rows = [[length, *row] for length, row in zip(lengths, goodput, strict=True)]
    print_table(f"Goodput of pilots, {frames} frames", ["R", *(f"{s} dB" for s in snrs)], rows)


if __name__ == "__main__":
    run_sections(threshold, against_base, undetected, pilots)
