"""That no hardware impairment helps the rate or the BER: python -m benchmarks.impairments"""

from itertools import product

from benchmarks.sections import as_typed, compare, run_sections
from benchmarks.timing import print_table


def never_helps(frames: int = 400) -> None:
    """What each hardware impairment changes on the same frames, with a paired 95% interval."""
    sizes = {"ris_error_deg": (10, 40), "ris_error_db": (3,), "phase_noise_deg": (10, 40)}
    cases = [{name: size} for name, each in (sizes | {"adc_bits": (1, 4)}).items() for size in each]
    names, rows = ["perfect_csi", "refined"], []
    for detector, snr_db in ("optimal", 3), ("mmse", 10), ("zf", 30):
        options = {
            "workers": 1,
            "receivers": names,
            "frames": frames,
            "snr_db": snr_db,
            "detector": detector,
        }
        ideal = compare(design="auto", **options)
        for hardware in cases:
            faulty = compare(design="auto", hardware=hardware, **options)
            rows.append([f"{detector} at {snr_db} dB", as_typed(hardware)])
            for name, score in product(names, ("spectral_efficiency", "bit_errors")):
                before, after = (each.scores(name, snr_db)[score] for each in (ideal, faulty))
                change = after.astype(float) - before
                rows[-1].append(f"{change.mean():+.2f} ± {1.96 * change.std() / frames**0.5:.2f}")
    header = ["", "", *(f"{name}: {what}" for name in names for what in ("bit/s/Hz", "bit errors"))]
    print_table(f"Change for each frame, as a mean of {frames} frames", header, rows)


if __name__ == "__main__":
    run_sections(never_helps)
