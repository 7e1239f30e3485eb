"""Workers and ranks: the same results, clear ends, and no process left behind."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from filelock import FileLock

from ntfas_torch import BALSReceiver, System, evaluate, load_results
from ntfas_torch.experiments import cores, workers
from tests.cli.helpers import QUICK, children, counts, finish, is_running, start, wait_for

LONG = *QUICK, "frames=4000", "batch_size=16"
TRAIN = "train", "devices=2", "device=cpu", "batch_size=8", "system.symbols=20"
TRAIN += "validation.every=2", "validation.frames=8"
CHANNEL = "import ntfas_torch\n\nclass Mine(ntfas_torch.Rayleigh):\n    pass\n"

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


@pytest.mark.parametrize("own_code", [False, True])
def test_workers_give_the_counts_of_one_process(own_code):
    """Built-in code is forked where the system can, and a user's goes to new interpreters."""

    class FromNotebook(BALSReceiver):
        pass

    Path("mine.py").write_text(CHANNEL)
    options = {"receivers": ["fast"], "design": "none", "target_errors": 1000}
    options |= {"system": System(symbols=20), "snr_db": [0, 5, 20], "frames": 400, "batch_size": 64}
    if own_code:
        options |= {"receivers": ["fast", "own"], "catalog": {"own": FromNotebook}}
        options |= {"channel": {"_target_": "mine.py:Mine"}}
    for count in (1, 2):
        evaluate(**options, workers=count, output=str(count))
    assert counts("1") == counts("2")
    assert len({row[2] for row in counts("2")}) > 1  # some points have stopped early


def test_workers_start_after_threads_have_run_and_with_the_output_in_memory():
    """In a process of its own, since pytest keeps to one thread and has a fault handler."""
    script = """if True:
        import contextlib, io, torch, ntfas_torch
        torch.set_num_threads(2)
        torch.ones(2000, 2000).sum()
        with contextlib.redirect_stderr(io.StringIO()):
            ntfas_torch.evaluate(receivers=["fast"], snr_db=10, frames=64, batch_size=16, workers=2)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert b"64 frames a point" in done.stdout, done.stderr


def working(process):
    wait_for(Path("out/scores/case0_snr0.npy").exists)
    return children(process.pid)


@on_linux
@pytest.mark.parametrize("victim", ["worker", "parent"])
def test_a_killed_process_loses_nothing_and_leaves_no_orphan(run, victim):
    process = start("evaluate", *LONG, "workers=2", "output=out")
    others = working(process)
    forks = [pid for pid in others if b"cli.evaluate" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    assert len(forks) == 2
    os.kill(forks[0] if victim == "worker" else process.pid, signal.SIGKILL)
    printed = finish(process, 2 if victim == "worker" else -9)
    assert ("A worker process died" in printed) == (victim == "worker")
    assert "Traceback" not in printed
    wait_for(lambda: not any(map(is_running, others)), 20)

    assert len(load_results("out").scores("fast", 0)) < 4000
    run("evaluate", *LONG, "batch_size=auto", "output=out")
    run("evaluate", *LONG, "batch_size=auto", "workers=1", "output=whole")
    whole, broken = (load_results(each).scores("fast", 10)["nmse"] for each in ("whole", "out"))
    np.testing.assert_allclose(broken, whole, rtol=1e-3)


def test_a_short_run_starts_no_worker(monkeypatch):
    monkeypatch.setattr("ntfas_torch.experiments.scheduler.usable_cores", lambda _: 8)
    monkeypatch.setattr(workers, "score_in_workers", None)
    assert evaluate(receivers=["fast"], snr_db=10, frames=16).rows[0]["frames"] == 16


@pytest.mark.parametrize(
    ("environment", "jobs", "expected"),
    [
        ({}, 1, 12),
        ({}, 4, 4),
        ({"SLURM_CPUS_PER_TASK": "3"}, 1, 3),
        ({"SLURM_MEM_PER_NODE": "2000"}, 1, 2),
        ({"SLURM_MEM_PER_CPU": "300", "SLURM_CPUS_PER_TASK": "8"}, 1, 3),
        ({"SLURM_MEM_PER_NODE": "0"}, 1, 12),  # which means all of the node's memory
    ],
)
def test_auto_keeps_to_its_share_of_the_machine(monkeypatch, environment, jobs, expected):
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(cores, "_CGROUP_ROOT", Path("none"))
    monkeypatch.setattr(cores.loky, "cpu_count", lambda: 16)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 12)
    assert cores.usable_cores(jobs) == expected


@pytest.mark.parametrize(
    ("groups", "limit"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("5:cpu,cpuacct:/x\n4:memory:/slurm/job/step", "memory/slurm/job/memory.limit_in_bytes"),
        ("4:memory:/docker/of_the_host", "memory/memory.limit_in_bytes"),
    ],
)
def test_auto_keeps_to_the_memory_of_its_control_group(monkeypatch, groups, limit):
    Path("own").write_text(groups)
    Path("memory.max").write_text("max\n")
    Path(limit).parent.mkdir(parents=True)
    Path(limit).write_text(f"{2000 * 2**20}\n")
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(cores, "_OWN_CGROUPS", Path("own"))
    monkeypatch.setattr(cores, "_CGROUP_ROOT", Path())
    monkeypatch.setattr(cores.loky, "cpu_count", lambda: 16)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 12)
    assert cores.usable_cores() == 2


@on_linux
@pytest.mark.parametrize(("stop", "status"), [(signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_no_rank_outlives_a_stopped_training(stop, status):
    process = start(*TRAIN, "steps=100000", "output=out")
    wait_for(Path("out/last.ckpt").exists)
    ranks = children(process.pid)
    assert len(ranks) == 2
    process.send_signal(stop)
    assert "Traceback" not in finish(process, status)
    if stop == signal.SIGTERM:
        assert not any(map(is_running, ranks))
    wait_for(lambda: not any(map(is_running, ranks)), 20)
    FileLock("out/.lock").acquire(timeout=0)


def test_ranks_know_a_plugin_also_under_joblib_and_keep_quiet():
    Path("mine.py").write_text(CHANNEL)
    options = "channel._target_=mine.py:Mine", "steps=2", "output=out"
    launcher = "-m", "seed=0", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    printed = finish(start(*TRAIN, *options, *launcher))
    assert len(list(Path("out").glob("*/best.ckpt"))) == 1
    assert not any(word in printed for word in ("GPU available", "distributed", "LOCAL_RANK"))
