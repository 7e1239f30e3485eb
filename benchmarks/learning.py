"""Calibration and the learned prior: python -m benchmarks.learning [SECTION]"""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.sections import SEED, as_typed, compare, run_sections
from benchmarks.timing import print_table
from ntfas_torch import RefinedReceiver, System, load_calibration, score, simulate, train
from ntfas_torch.io.write import write_arrays

PRIOR = Path(__file__).parents[1] / "examples" / "learned_prior.py"


def calibration(recorded: int = 64, tested: int = 1000) -> None:
    """The whole command on a file without truth, and then `refined` on other frames."""
    rows = []
    for degrees, db, direct_db in (0, 0, None), (15, 1, None), (35, 3, None), (15, 1, 0):
        options = {"hardware": {"ris_error_deg": degrees, "ris_error_db": db}, "seed": SEED}
        sent = simulate(System(), recorded, 10, direct_db=direct_db, **options)
        nominal = sent.schedule
        with TemporaryDirectory() as folder:
            arrays = {"Y": sent.received, "x1": sent.reference, "ports": nominal.selection}
            arrays |= {"Theta": nominal.phases, "C": nominal.codes}
            write_arrays(f"{folder}/in.npz", {name: each.numpy() for name, each in arrays.items()})
            typed = [f"input={folder}/in.npz", "model.learn.calibration=true", f"output={folder}/o"]
            typed += [] if direct_db is None else ["direct_link=true"]
            start, command = time.perf_counter(), [sys.executable, "-m", "ntfas_torch.cli.train"]
            subprocess.run([*command, *typed], check=True, capture_output=True)
            seconds = time.perf_counter() - start
            learned = load_calibration(f"{folder}/o/best.ckpt", nominal)
        test = simulate(nominal, tested, 10, direct_db=direct_db, first_frame=recorded, **options)
        theta = test.surface(nominal)[0, : len(nominal.phases)]
        # A column's projection on the nominal one counts as part of H.
        true = nominal.replace(phases=theta / (theta * nominal.phases.conj()).mean(0))
        levels = (
            score(RefinedReceiver(each)(test.received, test.reference), test).nmse_db
            for each in (nominal, learned, true)
        )
        case = as_typed({"degrees": degrees, "dB": db, "direct_db": direct_db})
        rows.append([case, *(f"{level:.2f}" for level in levels), f"{seconds:.0f}"])
    header = ["", "Nominal", "Learned", "True", "Seconds"]
    print_table(f"NMSE of refined in dB, from {recorded} frames at 10 dB", header, rows)


def prior(frames: int = 2000) -> None:
    catalog, rows = {"prior": {"_target_": f"{PRIOR}:LearnedPrior"}}, []
    scenario = {"channel": "geometric", "modulation": "qpsk"}
    with TemporaryDirectory() as folder:
        train({"receiver": "prior"}, catalog=catalog, snr_db=[-10, 10], output=folder, **scenario)
        options = {"catalog": catalog, "checkpoint": f"{folder}/best.ckpt", "frames": frames}
        for channel in "geometric", "rayleigh":
            names, snrs = ["refined", "prior"], [-10, -5, 0, 10]
            found = compare(
                receivers=names, snr_db=snrs, **options, **scenario | {"channel": channel}
            )
            for name in names:
                levels = (row["nmse_db"] for row in found.rows if row["receiver"] == name)
                rows.append([channel, name, *(f"{level:.2f}" for level in levels)])
    print_table(f"NMSE in dB, {frames} frames", ["", "", *(f"{s} dB" for s in snrs)], rows)


if __name__ == "__main__":
    run_sections(calibration, prior)
