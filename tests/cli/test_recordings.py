"""Training on recorded frames, and calibrating a surface."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

from ntfas_torch import RefinedReceiver, System, load_calibration, score, simulate, train
from ntfas_torch.training.module import UnrolledTraining
from tests.cli.helpers import assert_it_learned, column, finish, rows, start

SYSTEM = System(symbols=20)
FLAWED = {"hardware": {"ris_error_deg": 15, "ris_error_db": 1}}
SHORT = "steps=4", "batch_size=8", "validation.every=2"
CALIBRATE = "train", "model.learn.calibration=true", "input=in.npz"


def record(path="in.npz", count=24, truth=False, system=SYSTEM, snr_db=10, **options):
    sent = simulate(system, count, snr_db, **options)
    arrays = {"Y": sent.received, "x1": sent.reference, "ports": sent.schedule.selection}
    arrays |= {"Theta": sent.schedule.phases, "C": sent.schedule.codes}
    if truth:
        arrays |= {"H": sent.ris_to_bs, "G": sent.user_to_ris, "X": sent.symbols}
    np.savez(path, **arrays)
    return sent


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


@pytest.mark.parametrize("direct_db", [None, 0])
def test_frames_without_truth_teach_the_true_theta(run, direct_db):
    nominal = record(count=64, system=System(), direct_db=direct_db, **FLAWED).schedule
    options = "steps=100", f"direct_link={direct_db is not None}", "output=out"
    assert "Misfit to Y on the held-out frames" in run(*CALIBRATE, *options, figures=True)
    assert Path("out/calibration.pdf").exists()

    test = simulate(nominal, 100, 10, first_frame=64, direct_db=direct_db, **FLAWED)
    learned = load_calibration("out/best.ckpt", nominal)
    theta = test.surface(nominal)[0, :10]
    true = nominal.replace(phases=theta / (theta * nominal.phases.conj()).mean(0))
    before, after, best = (
        score(RefinedReceiver(each)(test.received, test.reference), test).nmse_db
        for each in (nominal, learned, true)
    )
    assert before > -20
    assert after < best + 0.3 < -31
    np.testing.assert_allclose((learned.phases * nominal.phases.conj()).mean(0), 1, atol=1e-6)


def test_a_calibration_serves_the_commands_and_only_its_own_schedule(run):
    surface = "hardware.ris_error_deg=15", "system.symbols=20"
    quick = "steps=40", "batch_size=16", "validation.frames=16", "snr_db=[15,20]"
    run("train", "model.learn.calibration=true", *surface, *quick, "output=cal")
    test = "evaluate", *surface, "frames=16", "snr_db=15", "design=none"
    test += "receivers=[fast,refined,tracking]", "export.frames=16"
    run(*test, "output=nominal")
    assert "Warning" not in run(*test, "calibration=cal/best.ckpt", "output=learned")
    for nominal, learned in zip(
        *(column(f, "nmse_db") for f in ("nominal", "learned")), strict=True
    ):
        assert float(learned) < float(nominal) - 6

    decode = "decode", "input=nominal/frames_snr15.mat"
    assert "does not fit" in run(*decode, "output=a.mat")
    assert "does not fit" not in run(*decode, "calibration=cal/best.ckpt", "output=b.mat")
    other = run(*test, "calibration=cal/best.ckpt", "system.slots=12", status=2)
    assert "learned on another schedule" in other
    assert "another" in run(*test, "calibration=cal/best.ckpt", "seed=1")


@pytest.mark.parametrize(
    ("truth", "loss"), [(True, "bals, supervised"), (False, "self-supervised")]
)
def test_the_files_truth_decides_the_loss(run, truth, loss):
    record("a.npz", truth=truth)
    record("b.npz", truth=truth, first_frame=24)
    printed = run("train", "input=[a.npz,b.npz]", *SHORT, "model.init=free", "output=out")
    assert_it_learned("out")
    assert loss in printed
    assert "first 38 frames of 2 file(s), and validating on the last 10" in printed
    assert ("nmse_db" in rows("out", "metrics.csv")[0]) == truth


def test_bad_frames_are_counted_and_have_no_say(run):
    record("clean.npz")
    arrays = dict(np.load("clean.npz"))
    for name in ("Y", "x1"):
        arrays[name] = np.insert(arrays[name], [3, 3], arrays[name][:2], 0)
    arrays["Y"][3, 0, 0, 0, 0], arrays["Y"][4] = np.nan, 0
    np.savez("spoilt.npz", **arrays)
    run("train", "input=clean.npz", *SHORT, "output=clean")
    assert "2 of 26 frames are left out" in run("train", "input=spoilt.npz", *SHORT, "output=out")
    torch.testing.assert_close(weights("out/last.ckpt"), weights("clean/last.ckpt"))


def test_memory_does_not_grow_with_the_files():
    for index in range(12):
        record(f"day{index:02}.npz", 40, system=System(), first_frame=40 * index)
    peaks = []
    for pattern in "day0[01].npz", "day0[01].npz", "day*.npz":  # the first loads the libraries
        tracemalloc.start()
        train(input=pattern, steps=1, batch_size=8, validation={"frames": 8})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < Path("day00.npz").stat().st_size


def test_it_resumes_and_runs_in_two_processes(run, monkeypatch):
    record(**FLAWED)
    run(*CALIBRATE, *SHORT, "output=whole")
    step = UnrolledTraining.training_step

    def interrupted(module, batch):
        if module.global_step == 3:
            raise KeyboardInterrupt
        return step(module, batch)

    with monkeypatch.context() as patch:
        patch.setattr(UnrolledTraining, "training_step", interrupted)
        run(*CALIBRATE, *SHORT, "output=out", status=130)
    assert "Carrying on from step 2" in run(*CALIBRATE, *SHORT, "output=out")
    torch.testing.assert_close(weights("out/last.ckpt"), weights("whole/last.ckpt"), atol=0, rtol=0)

    # Two ranks of four frames share the batch that one rank of eight takes.
    finish(start(*CALIBRATE, *SHORT, "batch_size=4", "devices=2", "device=cpu", "output=two"))
    torch.testing.assert_close(
        weights("two/last.ckpt"), weights("out/last.ckpt"), atol=1e-3, rtol=0
    )


def test_too_few_frames_and_mixed_schedules_are_refused(run):
    record(count=5)
    assert "Too few frames" in run(*CALIBRATE, "output=out", status=2)
    record("other.npz", system=System(symbols=20, slots=12))
    assert "disagree on their schedule" in run("train", "input=[in.npz,other.npz]", status=2)
    assert "says how to draw frames" in run(*CALIBRATE, "doppler=0.1", status=2)
    assert not Path("out").exists()
