"""What Windows and Slurm do, injected. tests/results/test_windows.py has the locked files."""

import platform
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from ntfas_torch import Schedule, design_link, simulate
from ntfas_torch.allocator import keep_freed_memory
from ntfas_torch.experiments.methods import SemiBlind
from ntfas_torch.training.module import UnrolledTraining
from tests.cli.helpers import QUICK, ROOT, rows


def test_no_index_takes_numpys_default_integer(run, monkeypatch, schedule):
    """Under NumPy 1.26 on Windows it has 32 bits, which torch 2.6 refuses as an index."""

    class OldTorch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ in ("gather", "scatter", "take", "take_along_dim", "index_copy"):
                assert torch.int32 not in [getattr(each, "dtype", None) for each in args[1:]]
            return function(*args, **kwargs or {})

    def narrowed(make):
        def made(*arguments, **options):
            values = make(*arguments, **options)
            is_named = "dtype" in options or np.int64 in [
                each for each in arguments if type(each) is type
            ]
            return values if is_named or values.dtype != np.int64 else values.astype(np.int32)

        return made

    for name in ("arange", "array"):
        monkeypatch.setattr(np, name, narrowed(getattr(np, name)))
    own = Schedule(schedule.selection_values.astype(np.int32), schedule.phases, schedule.codes)
    with OldTorch():
        frames = simulate(own, 2, 10, doppler=0.1, direct_db=0)
        design_link(frames.ris_to_bs, frames.user_to_ris, 3, 10)
        options = "frames=4", "snr_db=10", "doppler=0.1", "system.ports=7", "modulation=16qam"
        run("evaluate", *options, "workers=1", "output=out")
    assert {row["failed"] for row in rows("out")} == {"0"}


def test_the_allocator_asks_windows_nothing(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(platform, "libc_ver", None)
    monkeypatch.setattr("ctypes.CDLL", None)
    assert keep_freed_memory() is None


def test_nothing_needs_a_module_of_unix():
    modules = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for folder in ("ntfas_torch", "benchmarks")
        for path in (ROOT / folder).rglob("[!_]*.py")
    ]
    script = "import sys, lightning; sys.modules['resource'] = None; import " + ", ".join(modules)
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_windows_words_for_a_lack_of_memory_are_understood(run, monkeypatch):
    def fail(*_):
        raise RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes")

    monkeypatch.setattr(SemiBlind, "__call__", fail)
    assert "Out of memory. Lower batch_size" in run("evaluate", *QUICK, status=2)


@pytest.mark.parametrize("output", [[], ["output=my sweep"]])
def test_a_multiruns_advice_leads_back_to_its_scores(run, monkeypatch, output):
    sweep, receive = ("evaluate", "-m", *QUICK, "seed=0,1", *output), SemiBlind.__call__

    def interrupted(method, batch, snr_db):
        if batch.draws.seed == 1 and snr_db == 10:
            raise KeyboardInterrupt
        return receive(method, batch, snr_db)

    with monkeypatch.context() as patch:
        patch.setattr(SemiBlind, "__call__", interrupted)
        advice = re.search(r"repeat with (.*)", run(*sweep, status=130))[1].strip('"')
    assert run(*sweep, advice).count("Carrying on") == 2
    assert len(list(Path().rglob("run.json"))) == 2


@pytest.mark.parametrize("command", ["evaluate", "train"])
def test_a_launchers_own_handler_of_sigterm_stays(run, monkeypatch, command):
    """Submitit lets SIGTERM pass, and requeues the job on the signal that follows."""
    owner, name = (SemiBlind, "__call__") if command == "evaluate" else (UnrolledTraining, "errors")
    heard, work = [], getattr(owner, name)

    def preempted(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return work(*arguments)

    monkeypatch.setattr(owner, name, preempted)
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
    try:
        run(command, *(QUICK if command == "evaluate" else ["steps=2", "validation.frames=8"]))
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard
