"""What is evaluated is what was trained: its options, its receiver and the user's parts."""

import runpy
from pathlib import Path

import pytest
import torch
from scipy.io import loadmat

from ntfas_torch import (
    AccuracyWarning,
    BALSReceiver,
    System,
    evaluate,
    load_receiver,
    load_results,
    save_receiver,
    score,
    simulate,
    train,
)
from tests.cli.helpers import assert_it_learned, column, offers, rows
from tests.cuda_stand_in import cuda_card

OWN = """
from pathlib import Path

import torch
from torch import nn

from ntfas_torch import BALSReceiver, Damping, Initializer, Prior

Path("imported").touch()


class Start(Initializer):
    def __init__(self, system):
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(system.users, system.symbols, 2))
        self.unused = nn.Parameter(torch.zeros(1))

    def forward(self, step):
        return super().forward(step) + torch.view_as_complex(self.offset)


class Steps(Damping):
    def __init__(self, layers, limit=1.0):
        super().__init__()
        self.weights, self.limit = nn.Parameter(torch.zeros(layers)), limit

    def symbols(self, new, old, step):
        return new + self.limit * self.weights[step.layer].tanh() * (new - old)


class Circle(Prior):
    def __init__(self, modulation):
        super().__init__()
        self.radius = float(abs(modulation.points[0]))

    def symbols(self, symbols, step):
        return 0.8 * symbols + 0.2 * self.radius * symbols.sgn()


class Mine(nn.Module):
    def __init__(self, schedule, layers=4, power=1):
        super().__init__()
        self.gain, self.power = nn.Parameter(torch.tensor(0.8)), power
        self.bals = BALSReceiver(schedule, layers=layers)

    def forward(self, received, reference):
        return self.bals(self.gain**self.power * received, reference)


class Another(Mine):
    pass


def variant(schedule, layers=2):
    return BALSReceiver(schedule, layers=layers, damping=Steps(layers))
"""
SHORT = "steps=6", "batch_size=16", "validation.frames=16", "system.symbols=20", "snr_db=[10,20]"
TEST = "evaluate", "frames=16", "snr_db=15", "design=none", "system.symbols=20", "workers=1"
PARTS = "model.init=own.py:Start", "model.damping=own.py:Steps", "model.prior=own.py:Circle"
SYSTEM = System(symbols=20)
TINY = {"steps": 6, "batch_size": 16, "validation": {"frames": 16}, "snr_db": [10, 20]}
FEW = {"system": SYSTEM, "frames": 16, "snr_db": 15, "design": "none", "workers": 1}
MODULES = "+catalog.mine._target_=own.py:Mine", "+catalog.another._target_=own.py:Another"

pytestmark = pytest.mark.filterwarnings("ignore:A receiver with layers=")


@pytest.fixture(autouse=True)
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(OWN)
    return runpy.run_path("own.py")


def nmse_db(receiver):
    frames = simulate(SYSTEM, 16, 15)
    return pytest.approx(score(receiver(frames.received, frames.reference), frames).nmse_db, 1e-4)


def table(folder):
    return {row["receiver"]: float(row["nmse_db"]) for row in rows(folder)}


def test_own_parts_are_trained_refused_until_named_and_then_used(run, own):
    run("train", *SHORT, *PARTS, "model.layers=3", "output=out")
    assert_it_learned("out")
    Path("imported").unlink()
    Path("own.py").write_text(OWN + "# so that any use of it would load it again")
    test = *TEST, "receivers=[unrolled,unrolled_untrained]", "checkpoint=out/best.ckpt"
    ((names, _),) = offers(run(*test, status=2))
    assert names == [part.replace("model.", "catalog.unrolled.") for part in PARTS]
    with pytest.raises(ValueError, match=r"\(path, init=Start, damping=Steps, prior=Circle\)"):
        load_receiver("out/best.ckpt")
    assert not Path("imported").exists()

    run(*test, *names, "export.frames=16", "output=test")
    parts = {"init": own["Start"], "damping": "own.py:Steps", "prior": own["Circle"]}
    loaded = load_receiver("out/best.ckpt", **parts)
    assert loaded.own_parts()["damping"].weights.all()
    assert table("test")["unrolled"] == nmse_db(loaded)
    assert table("test")["unrolled"] < table("test")["unrolled_untrained"]

    decode = "decode", "input=test/frames_snr15.mat", "output=x.mat", "receiver=unrolled"
    decode += "checkpoint=out", "modulation=16psk"
    assert offers(run(*decode, status=2))[0][0] == names
    run(*decode, *names)
    frames = simulate(SYSTEM, 16, 15)
    expected = loaded(frames.received, frames.reference).symbols.detach()
    torch.testing.assert_close(
        torch.tensor(loadmat("x.mat")["X_hat"]), expected.permute(1, 2, 0), atol=1e-3, rtol=0
    )

    Path("own.py").write_text(OWN + "# edited")
    assert "another config" in run(*test, *names, "export.frames=16", "output=test", status=2)
    assert "trained with 3 layers" in run(*test, *names, "depth=5", status=2)


def test_own_parts_are_evaluated_on_a_card(run, own):
    training = train({"init": own["Start"], "damping": own["Steps"]}, system=SYSTEM, **TINY)
    training.save("a.ckpt")
    names = [part.replace("model.", "catalog.unrolled.") for part in PARTS[:2]]
    test = *TEST, *names, "receivers=[unrolled,unrolled_untrained]", "checkpoint=a.ckpt"
    with cuda_card() as card:
        run(*test, "output=out")
    assert card.calls
    assert table("out")["unrolled"] < table("out")["unrolled_untrained"]


def test_the_refined_receiver_trains_with_an_own_part(own):
    model = {"receiver": "refined", "layers": 2, "damping": own["Steps"]}
    training = train(model, system=SYSTEM, **TINY | {"snr_db": [-5, 0]})
    assert training.curve[-1]["validation_loss"] < training.curve[0]["validation_loss"]
    training.save("a.ckpt")
    assert (
        nmse_db(load_receiver("a.ckpt", damping=own["Steps"]))
        == nmse_db(training.receiver).expected
    )


def test_a_part_from_python_brings_its_arguments(own):
    built = BALSReceiver(simulate(SYSTEM, 1, 0).schedule, layers=3, damping=own["Steps"](3, 0.5))
    by_class = {"init": "free", "layers": 3, "damping": {"_target_": own["Steps"], "limit": 0.5}}
    for training in train(built, **TINY), train(by_class, system=SYSTEM, **TINY):
        assert training.curve[-1]["validation_loss"] < training.curve[0]["validation_loss"]
        save_receiver(training.receiver, "a.ckpt", overwrite=True)
        assert load_receiver("a.ckpt", damping=own["Steps"]).own_parts()["damping"].limit == 0.5
        catalog = {"unrolled": {"damping": own["Steps"]}}
        results = evaluate(receivers=["unrolled"], catalog=catalog, checkpoint="a.ckpt", **FEW)
        assert results.rows[0]["nmse_db"] == nmse_db(training.receiver)
    assert not built.own_parts()["damping"].weights.any()
    with pytest.warns(AccuracyWarning, match="limit=0.5"):
        load_receiver("a.ckpt", damping=own["Steps"](3))


def test_a_part_without_weights_cannot_be_forgotten(own, schedule, run):
    prior = own["Circle"](simulate(SYSTEM, 1, 0).constellation)
    save_receiver(BALSReceiver(schedule, layers=2, prior=prior), "a.ckpt")
    with pytest.raises(ValueError, match="your own prior"):
        load_receiver("a.ckpt", into=BALSReceiver(schedule, layers=2))
    stock = (
        "receivers=[unrolled,fast]",
        "+catalog.fast.prior=own.py:Circle",
        "+catalog.fast.layers=2",
    )
    run(*TEST, *stock, "catalog.unrolled.prior=own.py:Circle", "output=out")
    fast = BALSReceiver(schedule, init="algebraic", layers=2, prior=prior)
    assert table("out")["fast"] == nmse_db(fast)


def test_a_checkpoint_brings_its_options_and_goes_to_its_own_receiver(run, own):
    run("train", *SHORT, MODULES[0], "+catalog.mine.layers=9", "model.receiver=mine", "output=out")
    test = *TEST, *MODULES, "receivers=[unrolled,another,mine]"
    assert "mine has trainable weights, but no checkpoint" in run(*test, "output=without")
    printed = run(*test, "checkpoint=out/best.ckpt", "output=with")
    assert "another has trainable" in printed
    assert "mine has trainable" not in printed
    loaded = load_receiver("out/best.ckpt", into=own["Mine"])
    assert loaded.bals.options()["layers"] == 9
    assert loaded.gain > 0.8
    assert table("with") == table("without") | {"mine": nmse_db(loaded)}
    other_depth = "checkpoint=out", "+catalog.mine.layers=2"
    assert "trained with the arguments layers=9" in run(*test, *other_depth)


def test_a_module_that_was_given_built_is_built_alike(own, schedule):
    save_receiver(own["Mine"](schedule, layers=6, power=2), "a.ckpt")
    loaded = load_receiver("a.ckpt", into=own["Mine"])
    assert (loaded.bals.options()["layers"], loaded.power) == (6, 2)


def test_a_function_that_builds_our_receiver_gets_its_checkpoint(run):
    variant = "+catalog.mine._target_=own.py:variant"
    run("train", *SHORT, variant, "+catalog.mine.layers=3", "model.receiver=mine", "output=out")
    run(*TEST, variant, "receivers=[unrolled,mine]", "checkpoint=out", "output=test")
    assert table("test")["mine"] == nmse_db(load_receiver("out/best.ckpt", damping="own.py:Steps"))
    assert table("test")["unrolled"] < -22


def test_a_checkpoint_of_unknown_origin_asks_for_its_receiver(run, own, schedule):
    save_receiver(type("Renamed", (own["Mine"],), {})(schedule), "a.ckpt")
    test = *TEST, *MODULES, "receivers=[unrolled,another,mine]", "checkpoint=a.ckpt"
    choices = offers(run(*test, status=2))
    assert len(choices) == 2
    assert "mine has trainable" in run(*test, *choices[0][0])


def test_names_in_a_checkpoint_are_never_imported(run, schedule):
    save_receiver(BALSReceiver(schedule, layers=2), "a.ckpt")
    content = torch.load("a.ckpt", weights_only=True)
    Path("imported").unlink()
    entry = "+catalog.mine._target_=ntfas_torch.BALSReceiver", "+catalog.mine.checkpoint=b.ckpt"
    for name in "own.py:Circle", "own.Circle":
        changed = {"source": {"name": "mine", "arguments": {"layers": 2, "prior": name}}}
        torch.save({"ntfas": content["ntfas"] | changed}, "b.ckpt")
        run(*TEST, *entry, "receivers=[mine]")
        for changed in {"kind": name}, {"options": {"layers": 2, "prior": name}}:
            torch.save({"ntfas": content["ntfas"] | changed}, "b.ckpt")
            with pytest.raises(ValueError, match="no usable receiver"):
                load_receiver("b.ckpt")
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    ("training", "receiver"),
    [
        (["model.init=free", "model.layers=8,2,4"], "unrolled"),
        ([MODULES[0], "model.receiver=mine", "+catalog.mine.layers=8,2,4"], "mine"),
    ],
)
def test_a_multirun_is_compared_against_its_depth(run, training, receiver):
    run("train", "-m", *SHORT, "steps=1", *training, "output=runs")
    test = *TEST, *MODULES[: receiver == "mine"], f"receivers=[{receiver}]"
    assert "no effect" not in run(*test, "checkpoint=runs", "output=all")
    (curve,) = load_results("all").plot("nmse").axes[0].lines
    assert list(curve.get_xdata()) == [2, 4, 8]
    assert curve.get_linestyle() != "None"
    assert list(curve.get_ydata()) == sorted(curve.get_ydata(), reverse=True)
    run(*test, "checkpoint=runs/[02]_*/best.ckpt", "output=some")
    assert column("some", "nmse_db") == column("all", "nmse_db")[::2]
    assert "no checkpoint in" in run(*test, "checkpoint=runs/9*", status=2)


def test_a_multirun_over_own_parts_is_not_evaluated_with_one_of_them(run):
    run("train", "-m", *SHORT, "steps=1", "model.prior=null,own.py:Circle", "output=runs")
    test = *TEST, "receivers=[unrolled]", "catalog.unrolled.prior=own.py:Circle"
    assert "different parts" in run(*test, "checkpoint=runs", status=2)
    assert "trained without it" in run(*test, "checkpoint=runs/0_*")


def test_a_multirun_over_two_options_gives_a_curve_for_each_of_the_other(run):
    run(
        "train",
        "-m",
        *SHORT,
        "steps=1",
        "model.layers=1,2",
        "model.init=free,algebraic",
        "output=r",
    )
    run(*TEST, "receivers=[unrolled]", "checkpoint=r", "output=all")
    assert set(column("all", "trained_with")) == {"model.init=free", "model.init=algebraic"}
    lines = load_results("all").plot("nmse").axes[0].lines
    assert [list(line.get_xdata()) for line in lines] == [[1, 2], [1, 2]]
