"""Huge sweeps, searches with Optuna, and multiruns that are told to stop."""

import os
import signal
import sys
from pathlib import Path
from statistics import fmean

import pytest
import yaml
from filelock import FileLock

from tests.cli.helpers import (
    QUICK,
    ROOT,
    children,
    column,
    counts,
    is_running,
    rows,
    start,
    wait_for,
)

OPTUNA = ("-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.sampler.seed=0")


@pytest.mark.parametrize(
    "arguments",
    [
        "evaluate -m seed=range(1000000000)",
        "train -m seed=range(1000) learning_rate=range(0,1,0.000001)",
        "evaluate +sweep.seed=range(1000000000)",
        "evaluate -m +sweep.seed=range(1000000000)",
    ],
)
def test_a_huge_range_is_refused_without_being_listed(run, arguments):
    assert "1,000,000,000" in run(*arguments.split(), status=2)


def test_a_sweep_takes_a_range(run):
    run("evaluate", *QUICK, "snr_db=0", "+sweep.seed=range(1,3)", "output=out")
    assert column("out", "seed") == ["1", "2"]


def test_null_in_a_multirun_leaves_the_option_out(run):
    run("evaluate", *QUICK, "snr_db=0", "output=plain")
    weights = ROOT / "ntfas_torch/weights/algebraic_k4.ckpt"
    options = "receivers=[fast,unrolled]", f"checkpoint=null,{weights}", "schedule.path=null"
    run("evaluate", "-m", *QUICK, "snr_db=0", *options, "output=out")
    without, given = sorted(Path("out").glob("[01]_*"))
    assert column(without, "checkpoint") == ["", ""]
    assert counts(without) == counts(given)
    assert counts(without)[:1] == counts("plain")


def losses_of(job):
    return [row["validation_loss"] for row in rows(job, "metrics.csv")]


def best():
    return yaml.safe_load(Path("out/optimization_results.yaml").read_text())


def test_optuna_finds_the_job_with_the_lowest_column(run):
    pytest.importorskip("optuna")
    search = (*OPTUNA, *QUICK, "doppler=interval(0,1)", "output=out")
    assert "objective=nmse_db" in run("evaluate", *search, status=2)
    run("evaluate", *search, "objective=nmse_db")
    jobs = {
        fmean(map(float, column(job, "nmse_db"))): float(column(job, "doppler")[0])
        for job in Path("out").glob("[01]_*")
    }
    assert len(jobs) == 2
    assert best()["best_value"] == pytest.approx(min(jobs), rel=1e-4)
    assert best()["best_params"] == {"doppler": pytest.approx(jobs[min(jobs)], rel=1e-4)}


def test_optuna_finds_the_training_with_the_lowest_validation_loss(run):
    pytest.importorskip("optuna")
    small = (
        "steps=2",
        "batch_size=8",
        "validation.frames=8",
        "model.layers=1",
        "system.symbols=20",
    )
    run("train", *OPTUNA, *small, "learning_rate=tag(log,interval(0.001,0.1))", "output=out")
    jobs = list(Path("out").glob("[01]_*"))
    losses = [float(loss) for job in jobs for loss in losses_of(job)]
    assert len(jobs) == 2
    assert best()["best_value"] == pytest.approx(min(losses), rel=1e-4)


def test_a_wrong_objective_is_refused_before_the_run(run):
    assert "Did you mean nmse_db?" in run("evaluate", *QUICK, "objective=nmse_dB", status=2)
    printed = run("evaluate", "receivers=[bals,fast]", "objective=ber", "output=out", status=2)
    assert "try: objective=fast.ber" in printed
    assert not Path("out").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_the_jobs_of_joblib_end_with_their_launcher(stop):
    launcher = ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "workers=1")
    process = start("evaluate", *launcher, *QUICK, "frames=10000000", "seed=0", "output=out")
    try:
        wait_for(lambda: any(Path("out").glob("*/scores/*")))
        started = children(process.pid)
        assert started
    finally:
        process.send_signal(stop)
    status = process.wait(60)
    with FileLock(next(Path("out").glob("0*")) / ".lock", timeout=30):
        pass  # the job has freed its folder
    if stop == signal.SIGTERM:
        assert status == 130
        wait_for(lambda: not any(map(is_running, started)), seconds=30)
    for pid in filter(is_running, started):  # a worker that never had a job would wait for one
        os.kill(pid, signal.SIGKILL)
    process.stdout.close()
