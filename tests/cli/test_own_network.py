"""Training a user's module, from the command and from Python."""

import runpy
import shlex
from pathlib import Path

import pytest
import torch

from ntfas_torch import (
    AccuracyWarning,
    BALSReceiver,
    Damping,
    System,
    evaluate,
    load_receiver,
    train,
)
from tests.cli.helpers import ROOT, column

EXAMPLE = ROOT / "examples" / "learned_prior.py"
PRIOR = f"+catalog.prior._target_={EXAMPLE}:LearnedPrior", "channel=geometric", "modulation=qpsk"
TINY = {"steps": 4, "batch_size": 8, "validation": {"frames": 8, "every": 2}}


def test_the_example_gains_on_frames_that_it_never_saw(run):
    quick = "steps=40", "batch_size=32", "validation.frames=32", "snr_db=[-10,0]"
    run("train", *PRIOR, "model.receiver=prior", *quick, "output=out", figures=True)
    test = "evaluate", *PRIOR, "snr_db=-5", "frames=200", "design=none"
    run(*test, "receivers=[refined,prior]", "checkpoint=out/best.ckpt", "output=test")
    refined, prior = map(float, column("test", "nmse_db"))
    assert prior < refined - 0.5

    assert b"LearnedPrior" not in Path("out/best.ckpt").read_bytes()  # it names no code to run
    refusal = run(*test, "receivers=[unrolled]", "checkpoint=out/best.ckpt", status=2)
    assert "Name its class: +catalog.mine._target_=" in refusal
    with pytest.raises(ValueError, match="into=Class"):
        load_receiver("out/best.ckpt")


def test_training_from_python_gives_data_and_leaves_nothing(schedule):
    own = BALSReceiver(schedule, init="free", layers=3, learnable=True)
    training = train(own, **TINY)
    assert not any(weights.any() for weights in own.parameters())
    assert [row["step"] for row in training.curve] == [0, 2, 4]
    assert training.curve[-1]["validation_loss"] < training.curve[0]["validation_loss"]
    at_20 = [row["untrained_db"] for row in training.residuals if row["snr_db"] == 20]
    assert len(at_20) == 3
    assert at_20 == sorted(at_20, reverse=True)
    assert not list(Path().iterdir())

    training.save("mine.ckpt")
    torch.testing.assert_close(
        load_receiver("mine.ckpt").state_dict(), training.receiver.state_dict()
    )


def test_a_class_from_a_notebook_trains_and_is_evaluated():
    prior, system = runpy.run_path(str(EXAMPLE))["LearnedPrior"], System(symbols=20)
    scenario = {"system": system, "channel": "geometric", "modulation": "qpsk", "snr_db": -5}
    training = train(prior, steps=24, batch_size=16, validation={"frames": 32}, **scenario)
    assert training.curve[-1]["validation_loss"] < training.curve[0]["validation_loss"]
    receivers = {"receivers": ["refined", "own"], "catalog": {"own": training.receiver}}
    refined, own = evaluate(frames=64, design="none", **receivers, **scenario).rows
    assert own["nmse_db"] < refined["nmse_db"] - 0.5


def test_the_advice_after_a_training_evaluates_that_module(run):
    tiny = "steps=1", "batch_size=4", "validation.frames=4"
    printed = run("train", *PRIOR, "model.receiver=prior", *tiny, "output=out")
    path, *advice = shlex.split(printed.partition("Evaluate it with ")[2].splitlines()[0])
    assert path == "checkpoint=out/best.ckpt"
    assert advice == [PRIOR[0], "receivers=[prior]"]
    quick = "checkpoint=out", "frames=2", "snr_db=10", "design=none", "workers=1", *PRIOR[1:]
    run("evaluate", *quick, advice[0], "default_receivers=[fast]", "output=default")
    assert column("default", "receiver") == ["prior", "fast"]


@pytest.mark.parametrize(
    ("command", "typed", "message"),
    [
        (
            "evaluate",
            ["model.prior=a.py:A"],
            "write catalog.unrolled.prior in place of model.prior",
        ),
        ("train", ["catalog.unrolled.damping=a.py:A"], "write model.damping in place of catalog."),
        ("evaluate", ["coherence=[1e4,2e4]"], "write +sweep.coherence=[...]"),
        (
            "evaluate",
            ["+catalog.a._target_=ntfas_torch.Prior", "receivers=[a]"],
            "cannot run alone",
        ),
    ],
)
def test_an_option_in_the_wrong_place_is_told_where_it_belongs(run, command, typed, message):
    assert message in run(command, *typed, status=2)


def test_a_part_that_no_gradient_reaches_draws_a_warning():
    class CutOff(Damping):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(()))

        def symbols(self, new, old, step):
            return new + self.weight.item() * (new - old)

    with pytest.warns(AccuracyWarning, match="No gradient reaches the weights of CutOff"):
        train({"layers": 2, "damping": CutOff}, system=System(symbols=20), **TINY | {"steps": 1})
