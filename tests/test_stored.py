"""What a release has stored must open in every later one, so never regenerate `stored/`."""

import csv
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from ntfas_torch import System, evaluate, load_receiver, load_results, simulate
from ntfas_torch.io.frames import read_frames
from ntfas_torch.linalg import as_complex, khatri_rao
from ntfas_torch.metrics.scores import nmse
from ntfas_torch.results.report import report
from tests.manual import follow

VERSIONS = sorted(path.parent for path in (Path(__file__).parent / "stored").glob("v*/run"))
SECOND = VERSIONS[1]
SMALL = {"users": 2, "ports": 3, "rf_chains": 2, "ris_elements": 2, "blocks": 3, "slots": 2}
SHORT = "steps=5", "batch_size=8", "validation.every=2", "validation.frames=8", "device=cpu"
MINE = "+catalog.mine._target_=mine.py:Mine", "+catalog.mine.layers=1"


@pytest.fixture(params=VERSIONS, ids=lambda path: path.name)
def stored(request):
    return request.param


@pytest.fixture(autouse=True)
def _in_a_users_folder(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("user"))
    shutil.copy(SECOND / "mine.py.txt", "mine.py")


def table(folder, name="results.csv"):
    with (folder / name).open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def assert_run_is_unbroken(folder):
    margins = {"nmse_db": 0.05, "spectral_efficiency": 0.01, "bit_errors": 2, "bler": 0}
    for old, new in zip(table(folder, "unbroken.csv"), table(folder), strict=True):
        assert [old[name] for name in ("frames", "bits")] == [new["frames"], new["bits"]]
        for name in margins.keys() & old.keys():
            expected = pytest.approx(float(old[name] or "nan"), abs=margins[name], nan_ok=True)
            assert float(new[name] or "nan") == expected, (old["receiver"], name)


def assert_training_is_unbroken(folder):
    for old, new in zip(table(folder, "unbroken.csv"), table(folder, "metrics.csv"), strict=True):
        assert float(new["validation_loss"]) == pytest.approx(float(old["validation_loss"]), 1e-4)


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
    system = System(**SMALL, symbols=8)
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
    assert_run_is_unbroken(folder)


def test_a_half_done_run_with_effects_and_a_code_ends_as_it_would_have(tmp_path, run):
    pytest.importorskip("sionna")
    folder = shutil.copytree(SECOND / "half_done_coded", tmp_path / "run")
    options = "frames=8", "snr_db=5", "receivers=[refined,perfect_csi]", "design=none", "device=cpu"
    options += "modulation=qpsk", "code=ldpc", "direct_db=0", "doppler=0.02", "hardware.cfo=0.02"
    printed = run("evaluate", *options, "hardware.phase_noise_deg=2", f"output={folder}")
    assert "Carrying on" in printed
    assert_run_is_unbroken(folder)


def test_a_half_done_run_of_python_objects_ends_as_it_would_have(tmp_path, capsys):
    folder = shutil.copytree(SECOND / "half_done_objects", tmp_path / "run")
    mine = runpy.run_path("mine.py", run_name="mine")
    options = {"system": System(symbols=20), "snr_db": 10, "frames": 8, "design": "none"}
    options |= {"receivers": ["mine"], "catalog": {"mine": mine["Mine"]}, "device": "cpu"}
    with pytest.raises(ValueError, match="another config"):
        evaluate(**options, effects=[mine["Gain"](0.5)], output=folder)
    evaluate(**options, effects=[mine["Gain"](0.9)], output=folder)
    assert "Carrying on" in capsys.readouterr().out
    assert_run_is_unbroken(folder)


def test_a_run_under_effects_that_were_corrected_since_opens_with_its_old_scores():
    folder = SECOND / "half_done_corrected"
    for old, new in zip(table(folder), load_results(folder).rows, strict=True):
        for name in "frames", "ber", "spectral_efficiency":
            assert new[name] == pytest.approx(float(old[name]), rel=1e-5)


def test_a_half_done_training_ends_as_it_would_have(stored, tmp_path, run):
    folder = shutil.copytree(stored / "training", tmp_path / "run")
    options = "system.symbols=20", "model.learn.schedule=true", f"output={folder}"
    assert "Carrying on from step 2" in run("train", *SHORT, *options)
    assert_training_is_unbroken(folder)


def test_a_half_done_training_of_a_users_module_ends_as_it_would_have(tmp_path, run):
    folder = shutil.copytree(SECOND / "training_own", tmp_path / "run")
    options = [f"system.{name}={size}" for name, size in SMALL.items()]
    options += "system.symbols=8", "model.receiver=mine", f"output={folder}"
    assert "Carrying on from step 2" in run("train", *SHORT, *MINE, *options)
    assert_training_is_unbroken(folder)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fast.mat", []),
        ("best.npz", ["receiver=unrolled", f"checkpoint={SECOND / 'best.ckpt'}"]),
        ("refined.npz", ["receiver=unrolled", f"checkpoint={SECOND / 'refined.ckpt'}"]),
        ("own.npz", [*MINE, "receiver=mine", f"checkpoint={SECOND / 'own.ckpt'}"]),
        ("own.npz", [MINE[0], "receiver=mine", f"checkpoint={SECOND / 'own.ckpt'}"]),  # its depth
        ("calibration.npz", [f"calibration={SECOND / 'calibration.ckpt'}"]),
    ],
)
def test_each_kind_of_checkpoint_gives_the_estimates_that_it_gave(name, options, run):
    run("decode", f"input={SECOND / 'frames.mat'}", f"output={name}", "modulation=16psk", *options)
    read = loadmat if name.endswith(".mat") else lambda path: dict(np.load(path))
    old, new = read(SECOND / "estimates" / name), read(name)
    assert old.keys() <= new.keys()
    for array in "X_hat", "cascade_hat", "bits", "ok":
        np.testing.assert_allclose(new[array], old[array], atol=1e-3, strict=True)


def test_the_examples_of_its_manual_run(stored, run):
    page = (stored / "examples.md").read_text("utf-8")
    if "code=ldpc" in page:
        pytest.importorskip("sionna")
    Path("examples").mkdir()
    names = follow(page, run)
    if stored.name == "v1":  # its last example has undone the errors of the gains
        assert names["errors"].nmse_db < -25
    else:  # its last estimate is that of the tracking receiver
        assert names["score"](names["estimate"], names["frames"]).nmse_db < -22
