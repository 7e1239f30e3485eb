"""What a release has stored must open in every later one, so never regenerate `stored/`."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from ntfas_torch import System, load_receiver, load_results, simulate
from ntfas_torch.io.frames import read_frames
from ntfas_torch.linalg import as_complex, khatri_rao
from ntfas_torch.metrics.scores import nmse
from ntfas_torch.results.report import report
from tests.manual import follow

VERSIONS = sorted(path.parent for path in (Path(__file__).parent / "stored").glob("v*/run"))
pytestmark = pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)


def table(folder, name="results.csv"):
    with (folder / name).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_a_run_reports_the_table_that_it_wrote(stored, tmp_path):
    report([stored / "run"], tmp_path, None, False)
    for old, new in zip(table(stored / "run"), table(tmp_path), strict=True):
        assert new.pop("receiver") == old.pop("receiver")
        for name, value in old.items():
            assert float(new[name] or "nan") == pytest.approx(float(value or "nan"), nan_ok=True)


def test_a_checkpoint_decodes_exported_frames_as_it_did(stored):
    frames = read_frames(stored / "run" / "frames_snr0.npz")
    estimate = load_receiver(stored / "best.ckpt")(frames.received, frames.reference)
    cascade = khatri_rao(as_complex(frames.user_to_ris).mT, as_complex(frames.ris_to_bs))
    scores = np.load(stored / "run" / "scores" / "case0_snr0.npy")["unrolled"]
    np.testing.assert_allclose(nmse(estimate.cascade, cascade).detach(), scores["nmse"], rtol=1e-3)


def test_a_seed_draws_the_frames_that_it_drew(stored):
    old = read_frames(stored / "run" / "frames_snr0.npz")
    system = System(users=2, ports=3, rf_chains=2, ris_elements=2, blocks=3, slots=2, symbols=8)
    new = simulate(system, len(old.received), 0)
    np.testing.assert_array_equal(new.schedule.codes, old.codes)
    np.testing.assert_array_equal(new.symbols, old.symbols)
    np.testing.assert_allclose(new.received, old.received, atol=1e-5)


def test_a_half_done_run_ends_as_it_would_have(stored, tmp_path, run):
    folder = shutil.copytree(stored / "half_done", tmp_path / "run")
    options = "frames=8", "snr_db=[0,10]", "system.symbols=20", "channel=rician", "device=cpu"
    assert len(load_results(folder).scores("bals", 10)) == 4
    assert "Carrying on" in run("evaluate", *options, f"output={folder}")
    assert (folder / "run.json").read_bytes() == (stored / "half_done/run.json").read_bytes()
    for old, new in zip(table(folder, "unbroken.csv"), table(folder), strict=True):
        assert [old[name] for name in ("frames", "bits")] == [new["frames"], new["bits"]]
        for name, margin in ("nmse_db", 0.05), ("spectral_efficiency", 0.01), ("bit_errors", 2):
            expected = pytest.approx(float(old[name] or "nan"), abs=margin, nan_ok=True)
            assert float(new[name] or "nan") == expected, (old["receiver"], name)


def test_a_half_done_training_ends_as_it_would_have(stored, tmp_path, run):
    folder = shutil.copytree(stored / "training", tmp_path / "run")
    options = "steps=5", "batch_size=8", "validation.every=2", "validation.frames=8", "device=cpu"
    options += "system.symbols=20", "model.learn.schedule=true", f"output={folder}"
    assert "Carrying on from step 2" in run("train", *options)
    for old, new in zip(table(folder, "unbroken.csv"), table(folder, "metrics.csv"), strict=True):
        assert float(new["validation_loss"]) == pytest.approx(float(old["validation_loss"]), 1e-4)


def test_the_examples_of_its_manual_run(stored, tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    names = follow((stored / "examples.md").read_text("utf-8"), run)
    assert names["errors"].nmse_db < -25  # of the last one, which has undone the gains' errors
