"""A user's own metric, from its function to the figure of a stored run."""

import numpy as np
import pytest
from scipy.io import loadmat

from ntfas_torch import System, evaluate, load_results, score

QUICK = {"system": System(symbols=20), "frames": 8, "snr_db": 5, "design": "none", "workers": 1}
SOURCE = """
def evm(estimate, frames, power=2):
    return (estimate.symbols - frames.symbols).abs().pow(power).mean((1, 2))
"""


def test_a_function_sees_the_estimate_and_the_frames_of_each_receiver():
    metrics = {
        "own_nmse": lambda estimate, frames: score(estimate, frames).nmse.numpy(),
        "power": lambda _, frames: frames.received.abs().square().flatten(1).mean(1).tolist(),
        "noisy": lambda estimate, frames: estimate.ok & (frames.snr_db == 5),
    }
    receivers = ["fast", "tals_npf", "data_aided", "crb"]
    results = evaluate(**QUICK, receivers=receivers, metrics=metrics)
    *estimators, bound = results.rows
    for row in estimators:
        scores = results.scores(row["receiver"])
        np.testing.assert_allclose(scores["own_nmse"], scores["nmse"], rtol=1e-5)
        assert 10 * np.log10(row["own_nmse"]) == pytest.approx(row["nmse_db"])
        assert row["power_low"] < 4 + 4 / 10**0.5 < row["power_high"]
        assert row["noisy"] == 1
    assert bound["own_nmse"] is None


def test_a_function_that_changes_its_arguments_changes_no_other_score():
    def careless(estimate, frames):
        for tensor in estimate.symbols, frames.received, frames.symbols, frames.ris_to_bs:
            tensor.zero_()
        return estimate.iterations

    options = QUICK | {"receivers": ["fast", "refined"], "snr_db": [0, 5]}
    plain, changed = evaluate(**options), evaluate(**options, metrics={"careless": careless})
    assert [row["nmse_db"] for row in plain.rows] == [row["nmse_db"] for row in changed.rows]


def test_a_stored_run_reports_and_plots_it_without_the_code(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (source := tmp_path / "mine.py").write_text(SOURCE)
    options = "receivers=[fast]", "frames=8", "snr_db=[0,10]", "design=none", "shards=2"
    options += "+metrics.evm._target_=mine.py:evm", "+metrics.evm.power=1"
    for shard in 0, 1:
        assert "evm" in run("evaluate", *options, f"shard={shard}", f"output=runs/{shard}")
    source.write_text(SOURCE.replace("mean", "sum"))
    assert "metrics.evm._target_" in run("evaluate", *options, "output=runs/0", status=2)
    source.unlink()

    run("report", "runs", "--output", "report", figures=True)
    results = load_results("report")
    means = [results.scores("fast", snr)["evm"].mean() for snr in (0, 10)]
    assert [row["frames"] for row in results.rows] == [8, 8]
    assert means[0] / means[1] == pytest.approx(10**0.5, rel=0.2)  # of amplitudes, as power=1
    np.testing.assert_allclose(np.genfromtxt("report/evm.dat", names=True)["fast"], means, 1e-5)
    np.testing.assert_allclose(loadmat("report/results.mat")["evm"].ravel(), means)
    np.testing.assert_allclose(results.plot("evm").axes[0].lines[0].get_ydata(), means)
    assert (tmp_path / "report" / "evm.pdf").exists()
    assert len(results.plot("evm_cdf").axes[0].lines) == 2


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"mean": lambda estimate, _: estimate.iterations.sum()}, r"an array of shape \(\)"),
        ({"first": lambda estimate, _: estimate.symbols[:, 0, 0]}, "complex numbers"),
        ({"nothing": lambda estimate, _: None}, "returned None"),
        ({"text": lambda estimate, _: ["good"] * 8}, "holds no numbers"),
        ({"lonely": lambda estimate: 0}, r"function\(estimate, frames\)"),
        ({"number": 3}, "needs a _target_"),
        ({"BER": score}, "already has that name"),
        ({"seed": score}, "already has that name"),
        ({"evm": score, "EVM": score}, "already has that name"),
        ({"evm_low": score}, "Choose another ending"),
        ({"../evm": score}, "letters, digits and underscores"),
    ],
)
def test_a_mistake_is_named(metrics, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**QUICK, receivers=["fast"], metrics=metrics)


def test_perfect_csi_has_no_error_in_a_users_metric_on_a_faulty_surface():
    metrics = {"own_nmse": lambda estimate, frames: score(estimate, frames).nmse}
    hardware = {"ris_error_deg": 20}
    (row,) = evaluate(**QUICK, receivers=["perfect_csi"], metrics=metrics, hardware=hardware).rows
    assert row["own_nmse"] < 1e-10
