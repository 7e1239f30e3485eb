"""A run never takes changed code, or another folder's, for the code that it has run before."""

import functools
import subprocess
import sys
import threading
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ntfas_torch import BALSReceiver, Effect, System, design_schedule, evaluate
from ntfas_torch.options.object_option import UNCERTAIN, ObjectOption
from tests.cli.helpers import ROOT

SMALL = {"system": System(symbols=20), "snr_db": 10, "design": "none", "frames": 8, "workers": 1}
RECEIVER = """
from ntfas_torch import BALSReceiver
{top}
class Mine:
    def __init__(self, schedule):
        self.bals = BALSReceiver(schedule, init="algebraic")
    def __call__(self, received, reference):
        {inner}
        return self.bals(GAIN * received, reference)
class Other(Mine):
    pass
"""


def nmse(**options):
    return [row["nmse_db"] for row in evaluate(**SMALL | options).rows]


def plug_in(folder, gain, top="from helper import GAIN", inner=""):
    files = {"mine.py": RECEIVER.format(top=top, inner=inner), "helper.py": f"GAIN = {gain}"}
    for name, text in (files | {"tools/gains.py": "from helper import GAIN"}).items():
        Path(folder, name).parent.mkdir(exist_ok=True, parents=True)
        Path(folder, name).write_text(text)
    return {"_target_": f"{folder}/mine.py:Mine"}


@pytest.mark.parametrize(
    ("style", "workers"),
    [
        ({}, 1),
        ({"top": "import tools.gains\nGAIN = tools.gains.GAIN"}, 1),
        ({"top": "", "inner": "from tools.gains import GAIN"}, 2),
    ],
)
def test_each_plug_in_runs_the_modules_of_its_own_folder(style, workers):
    catalog = {f"v{gain}": plug_in(f"v{gain}", gain, **style) for gain in (1, 2)}
    right, doubled = nmse(receivers=list(catalog), catalog=catalog, workers=workers, batch_size=4)
    assert right < -15
    assert doubled == pytest.approx(0, abs=0.5)  # twice the channel is off by the whole channel


def test_an_edited_helper_or_another_class_is_not_resumed_and_is_what_runs():
    options = {"receivers": ["mine"], "catalog": {"mine": plug_in("own", 1)}}
    assert nmse(**options, output="out") == nmse(**options, output="out")
    with pytest.raises(ValueError, match="another config"):
        nmse(receivers=["mine"], catalog={"mine": {"_target_": "own/mine.py:Other"}}, output="out")
    plug_in("own", 2)
    with pytest.raises(ValueError, match="another config"):
        nmse(**options, output="out")
    assert nmse(**options)[0] > -1


def test_a_file_beside_a_plug_in_does_not_hide_a_library():
    entry = plug_in("own", 1, top="import json, numpy\nGAIN = numpy.sqrt(json.loads('1'))")
    for name in "json", "numpy":
        Path(f"own/{name}.py").write_text("raise RuntimeError")
    assert nmse(receivers=["mine"], catalog={"mine": entry})[0] < -15


class Clip(Effect):
    def __init__(self, level):
        self._level = level

    def change_received(self, received, draws):
        return received * (self._level / received.abs()).clamp_max(1)


def test_a_changed_object_is_refused_and_an_unchanged_one_resumes(schedule, capsys):
    options = {"receivers": ["mine"], "catalog": {"mine": BALSReceiver(schedule)}, "output": "out"}
    first = nmse(**options, effects=[Clip(100)])
    assert nmse(**options, effects=[Clip(100)]) == first
    assert "Carrying on" in capsys.readouterr().out
    with pytest.raises(ValueError, match="another config"):
        nmse(**options, effects=[Clip(0.5)])


@pytest.mark.parametrize("held", [threading.Lock(), np.random.default_rng(0)])
def test_an_object_whose_identity_is_unknown_runs_but_is_not_resumed(held):
    effect = Clip(100)
    effect.held = held
    nmse(receivers=["fast"], effects=[effect], output="out")
    with pytest.raises(ValueError, match=r"cannot tell whether effects\.0"):
        nmse(receivers=["fast"], effects=[effect], output="out")


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


@dataclass(frozen=True)
class Record:
    value: object
    others: list = field(default_factory=list)


def in_a_script(source, value):
    names = {"__name__": "notebook", "functools": functools}
    exec(source.format(value), names)
    return names["made"]


def deep_network(value):
    network = torch.nn.GRU(1, 1)
    for weight in network.parameters():
        weight.data.fill_(value)
    for _ in range(6):
        network = torch.nn.Sequential(network)
    return network


HIDING_PLACES = [
    Clip,
    Slotted,
    Record,
    deep_network,
    lambda value: Record(Path(f"{value}.txt")),
    lambda value: Record({"a", value}),
    lambda value: Record(np.zeros((value, 0))),
    lambda value: Clip(value).change_received,
    lambda value: BALSReceiver(design_schedule(System()), layers=value),
    functools.partial(in_a_script, "def helper(): return {}\ndef made(): return helper()"),
    functools.partial(in_a_script, "GAINS = [{}]\ndef made(): return [g for g in GAINS]"),
    functools.partial(in_a_script, "def made(*, gain={}): pass"),
    functools.partial(in_a_script, "@functools.cache\ndef f(): return {}\nmade = lambda: f()"),
    functools.partial(in_a_script, "class made:\n @property\n def gain(self): return {}"),
    functools.partial(in_a_script, "class made:\n _gain = {}"),
]


@pytest.mark.parametrize("hide", HIDING_PLACES)
def test_the_digest_follows_a_value_wherever_it_is_kept(hide):
    one, same, other = (ObjectOption.of(hide(value)).digest for value in (1, 1, 2))
    assert one == same != other
    assert not one.endswith(UNCERTAIN)


TREES = st.recursive(
    st.integers(0, 2) | st.text("a", max_size=2),
    lambda parts: st.lists(parts, max_size=2) | st.builds(Record, parts),
)


@given(TREES, TREES)
def test_digests_are_equal_exactly_where_the_values_are(one, other):
    digests = {ObjectOption.of(Clip(value)).digest for value in (one, other)}
    assert (len(digests) == 1) == (one == other)


def test_the_digest_sees_the_content_of_an_array_file_that_the_object_names():
    np.save("gains.npy", [1])
    before = ObjectOption.of(Record("gains.npy")).digest
    np.save("gains.npy", [2])
    assert ObjectOption.of(Record("gains.npy")).digest != before


def test_the_digest_is_the_same_in_another_process():
    script = "from tests.cli.test_own_code import *; print(*all_digests())"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert printed.split() == all_digests()


def all_digests():
    return [ObjectOption.of(hide(1)).digest for hide in HIDING_PLACES]
