from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer

from ntfas_torch import RefinedReceiver, load_receiver, score, simulate
from ntfas_torch.training.module import UnrolledTraining
from tests.cli.helpers import QUICK, assert_it_learned, finish, rows, start
from tests.cli.test_checkpoints import OWN, PARTS

SHORT = (
    "steps=5",
    "batch_size=8",
    "validation.every=2",
    "validation.frames=8",
    "system.symbols=20",
)
FREE = "model.init=free", "model.layers=3"  # which a few steps improve at every SNR


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


def test_training_beats_the_untrained_network_on_unseen_frames(run):
    options = "model.init=free", "model.layers=3", "steps=20", "validation.every=10"
    run("train", *SHORT, *options, "learning_rate=0.05", "output=out", figures=True)
    assert [row["step"] for row in rows("out", "metrics.csv")] == ["0", "10", "20"]
    assert Path("out/learning_curve.png").exists()
    assert Path("out/learned_values.pdf").exists()

    comparison = "receivers=[unrolled,unrolled_untrained]", "snr_db=10", "frames=100"
    run("evaluate", *QUICK, *comparison, "checkpoint=out/best.ckpt", "output=test")
    trained, untrained = (float(row["nmse_db"]) for row in rows("test"))
    assert trained < untrained - 2
    receiver = load_receiver("out/best.ckpt")
    frames = simulate(receiver.schedule, 100, 10, symbols=20)
    estimate = receiver(frames.received, frames.reference)
    assert score(estimate, frames).nmse_db == pytest.approx(trained, abs=1e-3)


@pytest.mark.parametrize("stop", [1, 3, 4])
def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(run, monkeypatch, stop):
    run("train", *SHORT, "output=whole")
    step = UnrolledTraining.training_step

    def interrupted(module, batch):
        if module.global_step == stop:
            raise KeyboardInterrupt
        return step(module, batch)

    with monkeypatch.context() as patch:
        patch.setattr(UnrolledTraining, "training_step", interrupted)
        run("train", *SHORT, "output=out", status=130)
    assert ("Carrying on" in run("train", *SHORT, "output=out")) == (stop > 1)
    for name in ("last.ckpt", "best.ckpt"):
        torch.testing.assert_close(weights(f"out/{name}"), weights(f"whole/{name}"), atol=0, rtol=0)
    assert rows("out", "metrics.csv") == rows("whole", "metrics.csv")
    assert "steps was 5" in run("train", *SHORT, "steps=9", "output=out", status=2)


def test_two_processes_train_own_parts_on_different_frames(run):
    """With equal frames, the averaged gradient would be that of one process."""
    Path("own.py").write_text(OWN)  # one of whose parameters gets no gradient
    options = *SHORT, *PARTS, "model.layers=3", "precision=double", "device=cpu"
    finish(start("train", *options, "devices=2", "output=two"))
    run("train", *options, "output=one")
    parts = dict(part.removeprefix("model.").split("=") for part in PARTS)
    one, two = (load_receiver(f"{name}/last.ckpt", **parts).parameters() for name in ("one", "two"))
    assert_it_learned("two", gain_db=1)
    assert max((a - b).abs().max() for a, b in zip(one, two, strict=True)) > 1e-3


@pytest.mark.parametrize("option", ["loss=self_supervised", "precision=double", "channel=rician"])
def test_each_variant_lowers_the_validation_error(run, option):
    run("train", *SHORT, *FREE, option, "output=out")
    assert_it_learned("out", gain_db=1)
    assert all(values.any() for values in load_receiver("out/last.ckpt").parameters())


def test_the_refined_receiver_trains_and_parts_switch_off(run):
    options = "model.receiver=refined", "modulation=qpsk", "model.learn.ridge=false"
    options += "steps=16", "batch_size=32", "validation.every=16", "validation.frames=64"
    run("train", *SHORT, *options, "model.learn.start=false", "snr_db=-8", "output=out")
    assert_it_learned("out")
    receiver = load_receiver("out/last.ckpt")
    assert isinstance(receiver, RefinedReceiver)
    assert receiver.constellation.name == "qpsk"
    assert receiver.learned.temperature.any()
    assert not any("ridge" in name for name in receiver.state_dict())


def test_a_trained_schedule_keeps_unit_modulus_and_is_evaluated(run, schedule):
    run("train", *SHORT, *FREE, "model.learn.schedule=true", "output=out")
    assert_it_learned("out", gain_db=1)
    trained = load_receiver("out/last.ckpt").schedule
    for own, designed in ((trained.phases, schedule.phases), (trained.codes, schedule.codes)):
        np.testing.assert_allclose(own.abs(), 1)
        assert (own - designed).abs().max() > 0.01
    printed = run("evaluate", *QUICK, "receivers=[unrolled]", "checkpoint=out/last.ckpt")
    assert "its own trained codes" in printed


def test_a_files_realisations_are_held_out_and_their_reuse_is_noticed(run):
    rng = np.random.default_rng(0)
    np.savez("site.npz", H=rng.normal(size=(15, 8, 8)), G=rng.normal(size=(15, 8, 4)))
    site = "channel=file", "channel.path=site.npz"
    printed = run("train", *SHORT, *FREE, *site, "channel.realisations=[0,10]", "output=out")
    assert_it_learned("out")
    assert "realisations 0 to 7, and validating on 8 to 9" in printed
    test = "evaluate", *QUICK, *site, "receivers=[unrolled]", "checkpoint=out/best.ckpt"
    assert "For a fair test" in run(*test)
    assert "For a fair test" not in run(*test, "channel.realisations=[10,15]")


def test_a_multirun_gives_each_job_a_folder(run):
    run("train", "-m", *SHORT, "steps=2", "model.init=free", "model.layers=2,3", "output=out")
    for folder in Path("out").glob("[0-9]*"):
        assert_it_learned(folder)
    depths = [
        load_receiver(path).options()["layers"] for path in sorted(Path("out").glob("*/best.ckpt"))
    ]
    assert depths == [2, 3]


def test_fit_is_called_as_lightning_2_5_takes_it(run, monkeypatch):
    fit, calls = Trainer.fit, []

    def older_fit(trainer, model, ckpt_path=None):
        calls.append(fit(trainer, model, ckpt_path=ckpt_path))

    monkeypatch.setattr(Trainer, "fit", older_fit)
    run("train", *SHORT, "output=out")
    assert len(calls) == 1
