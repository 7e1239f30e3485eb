"""Nothing is lost or overwritten."""

import errno
import os
import random
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

from tests.cli.helpers import QUICK, counts, finish, start

LONG = (*QUICK, "frames=600", "batch_size=8")


def scored(path="out/scores/case0_snr0.npy"):
    return len(np.load(path)) if Path(path).exists() else 0


def test_a_run_that_is_killed_again_and_again_ends_like_an_unbroken_one(run):
    run("evaluate", *LONG, "output=whole")
    moments = random.Random(0)
    for stop, status in ((signal.SIGKILL, -9), (signal.SIGTERM, 130), (signal.SIGINT, 130)):
        before, process = scored(), start("evaluate", *LONG, "output=out")
        while scored() == before and process.poll() is None:
            time.sleep(0.005)
        time.sleep(moments.uniform(0, 0.05))
        process.send_signal(stop)
        assert "Traceback" not in finish(process, status)
    assert 0 < scored() < 600
    assert "not finished" in run("report", "out", "--output", "so_far")
    assert "Carrying on" in run("evaluate", *LONG, "batch_size=50", "output=out")
    assert counts("out") == counts("whole")


def test_another_config_is_refused(run):
    run("evaluate", *QUICK, "output=out")
    before = Path("out/results.csv").read_bytes()
    assert "seed was 0 and is now 1" in run("evaluate", *QUICK, "seed=1", "output=out", status=2)
    assert "holds a run of ntfas-evaluate" in run("train", "output=out", status=2)
    assert Path("out/results.csv").read_bytes() == before


def test_a_changed_channel_file_is_refused(run):
    for seed, status in ((0, 0), (1, 2)):
        h, g = np.random.default_rng(seed).normal(size=(2, 8, 8))
        np.savez("site.npz", H=h, G=g[:, :3])
        printed = run(
            "evaluate", *QUICK, "channel=file", "channel.path=site.npz", "output=out", status=status
        )
    assert "channel.path was" in printed


def test_foreign_files_and_busy_folders_are_left_alone(run):
    Path("results.csv").write_text("mine")
    assert "would be overwritten" in run("evaluate", *QUICK, "output=.", status=2)
    assert "results.csv" in run("evaluate", *QUICK, "output=results.csv", status=2)
    assert Path("results.csv").read_text() == "mine"
    with FileLock("busy/.lock"):
        assert "Another run" in run("evaluate", *QUICK, "output=busy", status=2)


@pytest.mark.parametrize("writes", [0, 2, 7])
def test_a_full_disk_is_explained_and_the_run_can_go_on(run, monkeypatch, writes):
    left = iter(range(writes))

    def sync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        assert "quota is full" in run("evaluate", *QUICK, "batch_size=4", "output=out", status=2)
    run("evaluate", *QUICK, "output=out")
    run("evaluate", *QUICK, "output=whole")
    assert counts("out") == counts("whole")
