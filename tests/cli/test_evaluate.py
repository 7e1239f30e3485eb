import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from ntfas_torch import BALSReceiver, System, design_schedule, score, simulate
from tests.cli.helpers import QUICK, ROOT, column, counts, rows
from tests.outside import shared_file

PROMISED_COLUMNS = (
    "receiver,snr_db,frames,failed,bits,bit_errors,ber,ber_low,ber_high,ser,nmse_db,"
    "nmse_median_db,spectral_efficiency,iterations,seconds"
)
EVERYONE = (
    "receivers=[bals,fast,refined,unrolled,unrolled_untrained,tals_npf,tals_pf,data_aided,"
    "perfect_csi,random_design,crb,crb_known_symbols]"
)


def test_every_receiver_fills_the_columns_that_apply(run):
    printed = run("evaluate", EVERYONE, "frames=8", "snr_db=[0,30]", "output=out", figures=True)
    assert Path("out/results.csv").read_text().startswith(PROMISED_COLUMNS)
    filled = {
        row["receiver"]: [bool(row[name]) for name in ("ber", "nmse_db", "spectral_efficiency")]
        for row in rows("out")
    }
    assert filled.pop("data_aided") == [False, True, True]
    assert filled.pop("perfect_csi") == [True, False, True]
    assert filled.pop("random_design") == [False, False, True]
    assert filled.pop("crb") == filled.pop("crb_known_symbols") == [False, True, False]
    assert list(filled.values()) == [[True] * 3] * 7
    assert "0.00e+00" not in printed
    for stem in ("ber", "nmse", "spectral_efficiency"):
        assert Path(f"out/{stem}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"out/{stem}.pdf").read_bytes().startswith(b"%PDF")
    record = json.loads(Path("out/run.json").read_text())
    assert (record["format_version"], record["device"]) == (3, "cpu")
    in_matlab = scipy.io.loadmat("out/results.mat")["nmse_db"][:4, 0]
    np.testing.assert_allclose(in_matlab, np.array(column("out", "nmse_db")[:4], float))


def test_the_table_is_what_the_library_gives(run, schedule):
    run("evaluate", "receivers=bals", "frames=20", "snr_db=3", "seed=5", "output=out")
    frames = simulate(schedule, 20, 3, seed=5)
    expected = score(BALSReceiver(schedule)(frames.received, frames.reference), frames)
    (row,) = rows("out")
    assert (int(row["bits"]), float(row["ber"])) == (20 * 4 * 99 * 4, pytest.approx(expected.ber))
    assert float(row["nmse_db"]) == pytest.approx(expected.nmse_db, abs=1e-4)
    stored = np.load("out/scores/case0_snr0.npy")["bals"]
    np.testing.assert_allclose(stored["nmse"], expected.nmse, rtol=1e-3)


def test_frames_depend_on_neither_batch_size_nor_company(run):
    run("evaluate", *QUICK, "output=a")
    run(
        "evaluate",
        *QUICK,
        "batch_size=7",
        "receivers=[tals_pf,fast]",
        "snr_db=[-3,0,10]",
        "output=b",
    )
    assert counts("a") == counts("b")[-2:]


def test_a_point_stops_at_the_target_whatever_the_batch_size(run):
    for size in (50, 300):
        options = "frames=400", "snr_db=[0,30]", "target_errors=500", f"batch_size={size}"
        run("evaluate", *QUICK, *options, f"output={size}")
        assert column(str(size), "frames") == ["128", "400"]


@pytest.mark.parametrize(
    "options",
    [
        ["channel=rician"],
        ["channel=jakes", "system.ports=64", "channel.aperture=2"],
        ["channel=jakes", "system.ports=36", "channel.aperture=[0.5,0.5]"],
        ["system.users=8"],
        ["modulation=16-QAM", "precision=double", "system.references=2"],
        ["modulation=[1,-1,1i,-1i]", "design=ascent", "phase_bits=2"],
    ],
    ids=" ".join,
)
def test_the_default_comparison_runs_on(run, options):
    printed = run("evaluate", *options, "frames=8", "snr_db=15", "output=out")
    assert "Leaving out" not in printed
    assert all(float(value) < -20 for value in column("out", "nmse_db") if value)


def test_ray_traced_channels(run):
    path = shared_file("factory60.npz")
    options = "receivers=[refined,data_aided]", "frames=2100", "snr_db=10", "design=none"
    run("evaluate", "channel=file", f"channel.path={path}", *options, "output=out")
    refined, aided = map(float, column("out", "nmse_db"))
    assert refined < aided + 0.6 < -32


def test_files_set_the_sizes_and_the_schedule(run):
    rng, own = np.random.default_rng(0), design_schedule(System(2, 5, 3, 3, 4, 6))
    np.savez("medição (1) [a].npz", H=rng.normal(size=(9, 5, 3)), G=rng.normal(size=(9, 3, 2)))
    stored = {"ports": own.selection_values + 1, "Theta": own.phase_values, "C": own.code_values}
    scipy.io.savemat("my schedule.mat", stored)
    files = "channel=file", "channel.path=medição (1) [a].npz", "schedule.path=my schedule.mat"
    run("evaluate", *QUICK, *files, "output=2024_01")
    (case,) = json.loads(Path("2024_01/run.json").read_text())["cases"]
    assert case["schedule"]["ports"] == own.selection_values.tolist()
    assert "system.users is 2" in run("evaluate", *QUICK, *files, "system.users=4", status=2)


def test_a_covariance_is_not_learned_from_the_test_frames(run):
    from ntfas_torch import Jakes
    from ntfas_torch.model.draws import Draws

    h, g = Jakes(1.5).draw(Draws(0, 0, 40), System(ports=32))
    np.savez("site.npz", H=h, G=g)
    files = "channel=file", "channel.path=site.npz", "covariance.path=site.npz"
    printed = run("evaluate", *QUICK, *files, "output=out")
    assert "realisations 20 to 39" in printed
    assert "learned from 20 realisations" in printed
    assert float(column("out", "nmse_db")[1]) < -20


def test_a_default_receiver_is_left_out_and_a_named_one_refused(run):
    options = "system.users=3", "frames=4", "snr_db=5"
    assert "Leaving out unrolled" in run("evaluate", *options)
    assert "ntfas-train system.users=3" in run(
        "evaluate", *options, "receivers=[unrolled]", status=2
    )


# test_site.py runs experiment=site, which needs a survey first.
EXPERIMENTS = sorted({path.stem for path in (ROOT / "conf/experiment").glob("*.yaml")} - {"site"})


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_runs(run, name):
    if name == "coded":
        pytest.importorskip("sionna")
    printed = run("evaluate", f"experiment={name}", "frames=2", "snr_db=5", "output=out")
    assert "Leaving out" not in printed
    assert set(column("out", "failed")) == {"0"}


def test_a_sweep_adds_a_column_and_a_figure(run):
    sweep = "+sweep.system.slots=[8,16]", "plot_against=[system.slots,seconds]"
    run("evaluate", *QUICK, *sweep, "catalog.fast.label=$5 \\oops{ é$", "output=out", figures=True)
    assert column("out", "system.slots") == ["8", "8", "16", "16"]
    assert Path("out/nmse_vs_system.slots.png").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("receivers=[blas]", "Did you mean bals"),
        ("system.user=3", "Did you mean system.users"),
        ("system.K=3", "Did you mean system.users"),
        ("Nr=3", "Did you mean system.ris_elements"),
        ("slots=3", "Did you mean system.slots"),
        ("catalog.fast.tolerence=1", "Did you mean tolerance"),
        ("catalog.fast=1", "group of options"),
        ("+channel.aperture=1", "There is none"),
        ("snr_db=linspace(0,20,3)", "start:step:stop"),
        ("channel=rayleig", "rayleigh"),
        ("experiment=paper", "paper_comparison"),
        ("channel=file", "needs channel.path"),
        ("channel=file channel.path=absent.npz", "absent.npz"),
        ("channel.aperture=2", "channel=jakes"),
        ("system.ports=24", "never sounded"),
        ("system.ports=1000000", "at most 4,096"),
        ("system.users=4,8", "add -m"),
        ("channel=jakes system.ports=64 design=svd", "ascent"),
        ("modulation=33psk", "Choose from"),
        ("snr_db=[0:0:10]", "start:step:stop"),
        ("frames=0", "at least 1"),
        ("frames=many", "whole number"),
        ("device=cuda:99", "device"),
        ("shard=4 shards=4", "from 0 to 3"),
        ("shards=2 target_errors=10", "one or the other"),
        ("checkpoint=absent.ckpt", "no checkpoint"),
        ("catalog.fast.tolerance=-1", "at least 0"),
        ("+catalog.fast.tolerence=1", "Did you mean tolerance"),
        ("frames", "option=value"),
    ],
)
def test_bad_options_get_one_message_before_any_work(run, options, cause):
    printed = run("evaluate", *options.split(), "output=out", status=2)
    assert cause in printed
    assert printed.count("Error") == 1
    assert not list(Path().iterdir())


def test_unconverged_frames_are_announced_unless_the_depth_is_fixed(run):
    limits = "receivers=[bals,unrolled]", "catalog.bals.max_iterations=2", "depth=1"
    printed = run("evaluate", *QUICK, *limits, "output=out")
    assert "bals did not converge on 48 frames" in printed
    assert printed.count("Warning") == 1
