"""`evaluate` is the command."""

import logging
import os
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
from matplotlib.figure import Figure

from ntfas_torch import AccuracyWarning, BALSReceiver, Rayleigh, System, evaluate, load_results
from ntfas_torch.options.defaults import shipped_names
from tests.cli.helpers import QUICK, counts, offers

FEW = {"frames": 24, "snr_db": [0, 10], "design": "none", "system": System(symbols=20)}
OWN = """
import ntfas_torch

class Twice(ntfas_torch.BALSReceiver):
    def __init__(self, schedule):
        super().__init__(schedule, layers=2)

class Distant(ntfas_torch.Rayleigh):
    def __init__(self, gain=1.0):
        self.gain = gain

    def draw(self, draws, system):
        h, g = super().draw(draws, system)
        return h * self.gain, g
"""


def own():
    exec(OWN, names := {"__name__": "notebook"})
    Path("own.py").write_text(OWN)
    return SimpleNamespace(**names)


def test_it_gives_the_commands_counts_also_for_your_own_classes(run):
    mine = own()
    plugins = "+catalog.own._target_=own.py:Twice", "channel._target_=own.py:Distant"
    run("evaluate", *QUICK, *plugins, "receivers=[refined,own]", "doppler=0.1", "output=command")
    chosen = {"receivers": ["refined", "own"], "catalog": {"own": mine.Twice}}
    with pytest.warns(AccuracyWarning, match="refined, own does not hold under doppler"):
        results = evaluate(**FEW, **chosen, channel=mine.Distant(), doppler=0.1, output="python")
    assert counts("python") == counts("command")
    assert load_results("python").rows == results.rows


def test_it_leaves_the_process_and_the_disk_as_they_were():
    def state():
        loggers = [logging.getLogger(name) for name in (None, "ntfas_torch")]
        handlers = [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)]
        logs = [(each.level, each.propagate, list(each.handlers)) for each in loggers]
        return logs, handlers, Path.cwd(), list(Path().iterdir()), dict(os.environ)

    before = state()
    first, second = (evaluate(**FEW, receivers=["fast"]) for _ in range(2))
    assert state() == before
    assert [row["bit_errors"] for row in first.rows] == [row["bit_errors"] for row in second.rows]
    assert isinstance(first.plot("nmse"), Figure)


@pytest.mark.parametrize(
    ("typed", "keywords"),
    [
        ("receivers=[fats]", {"receivers": ["fats"]}),
        ("system.ris_elements=64", {"system": {"ris_elements": 64}}),
        ("hardware.cfo=-1", {"hardware": {"cfo": -1}}),
        ("channel=mmwave", {"channel": "mmwave"}),
        ("frams=3", {"frams": 3}),
    ],
)
def test_a_bad_argument_raises_the_commands_message(run, typed, keywords):
    with pytest.raises(ValueError, match=r"\w") as raised:
        evaluate(**keywords)
    assert f"Error: {raised.value}\n" in run("evaluate", typed, status=2)


@pytest.mark.parametrize("name", shipped_names("experiment"))
def test_an_experiment_has_the_same_options_as_under_hydra(run, monkeypatch, name):
    seen = []
    monkeypatch.setattr("ntfas_torch.experiments.run.evaluate", lambda *a, **_: seen.append(a[:2]))
    run("evaluate", f"experiment={name}")
    evaluate(experiment=name)
    assert seen[0] == seen[1]


def test_a_channel_with_path_loss_is_noticed_and_can_be_normalised(run):
    own()
    distant = *QUICK, "channel._target_=own.py:Distant", "+channel.gain=1e-6"
    printed = run("evaluate", *distant)
    assert "120.0 dB below" in printed or "119.9 dB below" in printed
    assert "Warning" not in run("evaluate", *distant, *offers(printed)[0][0], "output=out")
    plain = evaluate(**FEW, receivers=["fast"], channel=Rayleigh()).rows[1]["nmse_db"]
    assert load_results("out").rows[1]["nmse_db"] == pytest.approx(plain, abs=0.1)


@pytest.mark.parametrize(
    ("receiver", "cause"),
    [
        (lambda received, reference: None, "must return .symbols"),
        (lambda received, reference: (received, reference), "it returned a tuple"),
        (3, "catalog.own"),
    ],
)
def test_a_receiver_that_returns_the_wrong_things_is_told(receiver, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(**FEW, receivers=["own"], catalog={"own": receiver})


def test_a_channel_that_returns_the_wrong_things_is_told():
    class Swapped(Rayleigh):
        def draw(self, draws, system):
            return super().draw(draws, system)[::-1]

    with pytest.raises(ValueError, match="Swapped gave H and G of shapes"):
        evaluate(**FEW, channel=Swapped())


def test_a_receiver_that_is_already_built_serves(schedule):
    built = BALSReceiver(schedule, init="algebraic")
    ours, fast = evaluate(
        **FEW | {"snr_db": 0}, receivers=["own", "fast"], catalog={"own": built}
    ).rows
    assert ours["nmse_db"] == fast["nmse_db"]
