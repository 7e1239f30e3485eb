import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.cli.helpers import QUICK, column, counts, finish, rows, start


def test_four_shards_merge_into_the_unbroken_run(run):
    run("evaluate", *QUICK, "frames=50", "output=whole")
    run("evaluate", "-m", *QUICK, "frames=50", "shards=4", "shard=range(4)", "output=parts")
    assert "Warning" not in run("report", "parts", "--output", "merged")
    assert counts("merged") == counts("whole")
    medians = [np.array(column(name, "nmse_median_db"), float) for name in ("merged", "whole")]
    np.testing.assert_allclose(*medians, atol=1e-4)

    assert "count once" in run("report", "parts", "whole", "parts", "--output", "twice")
    assert counts("twice") == counts("whole")

    shutil.rmtree("parts/2_shard=2")
    assert "Missing shard 2 of shards=4" in run("report", "parts", "--output", "three")
    assert column("three", "frames") == ["38", "38"]


def test_swept_options_become_columns_and_axes(run):
    run("evaluate", "-m", *QUICK, "system.users=2,3", "channel=rayleigh,rician", "output=sweep")
    run("report", "sweep", "--output", "report", figures=True)
    table = {(row["system.users"], row["channel"], row["snr_db"]) for row in rows("report")}
    assert len(table) == len(rows("report")) == 8
    assert {path.stem for path in Path("report").glob("nmse*.png")} == {
        "nmse",
        "nmse_vs_system.users",
        "nmse_vs_channel",
    }


def test_runs_that_differ_are_never_pooled_unasked(run):
    for name, option in (("a", "seed=0"), ("b", "seed=1"), ("c", "modulation=qpsk")):
        run("evaluate", *QUICK, "snr_db=0", option, f"output={name}")
    run("report", "a", "b", "c", "--output", "apart")
    assert column("apart", "frames") == ["24"] * 3
    run("report", "a", "b", "c", "--pool-seeds", "--output", "pooled")
    assert [(row["modulation"], row["frames"]) for row in rows("pooled")] == [
        ("16psk", "48"),
        ("qpsk", "24"),
    ]


def test_shards_of_different_files_are_refused(run):
    for shard in range(2):
        h, g = np.random.default_rng(shard).normal(size=(2, 8, 8))
        np.savez("site.npz", H=h, G=g[:, :3])
        options = "channel=file", "channel.path=site.npz", "shards=2", f"shard={shard}"
        run("evaluate", *QUICK, *options, f"output=parts/{shard}")
    assert "do not belong together" in run("report", "parts", "--output", "report", status=2)


def test_a_report_overwrites_no_run(run):
    run("evaluate", *QUICK, "output=out")
    assert "holds a run" in run("report", "out", "--output", "out", status=2)
    assert "no folder" in run("report", "absent", "--output", "report", status=2)


def test_text_stays_text_in_the_table(run):
    run(
        "evaluate", *QUICK, "+sweep.catalog.fast.label=['=1+1','ü,\"x\"']", "snr_db=0", "output=out"
    )
    assert column("out", "catalog.fast.label") == ["'=1+1", 'ü,"x"']


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers(run, launcher):
    options = "-m", *QUICK, "system.users=2,3"
    finish(start("evaluate", *options, f"hydra/launcher={launcher}", "output=launched"))
    run("evaluate", *options, "output=basic")
    for name in ("launched", "basic"):
        run("report", name, "--output", f"{name}_report")
    assert counts("launched_report") == counts("basic_report")


def test_the_slurm_config_composes(run):
    assert "SlurmLauncher" in run("evaluate", "hydra/launcher=slurm", "--cfg", "hydra")
