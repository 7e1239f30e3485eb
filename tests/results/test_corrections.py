"""Runs from before a correction open, and never mix with corrected ones in silence."""

import json
import shutil
from pathlib import Path

import pytest

from ntfas_torch import System, evaluate, load_results
from ntfas_torch.errors import InputError
from ntfas_torch.results.corrections import CORRECTIONS

RELEASED = Path(__file__).parents[1] / "stored" / "v2" / "half_done_corrected"
FAULTY = {"hardware": {"ris_error_deg": 10}}


def compare(folder, receivers=("perfect_csi",), **options):
    given = {"frames": 4, "snr_db": 10, "workers": 1, "system": System(symbols=8), **options}
    return evaluate(receivers=list(receivers), output=folder, **given)


def as_released(folder):
    """Give the record the form that it had before any correction."""
    record = json.loads((folder / "run.json").read_text("utf-8"))
    del record["corrections"]
    (folder / "run.json").write_text(json.dumps(record | {"format_version": 2}), "utf-8")


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr("ntfas_torch.results.plotting.figures.draw_results", lambda *_: None)


def test_a_released_run_opens_with_a_warning_and_is_not_resumed(tmp_path, run):
    folder = shutil.copytree(RELEASED, tmp_path / "run")
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert "shown as they were stored" in run("report", folder, "--output", tmp_path / "report")
    options = "frames=8", "snr_db=5", "receivers=[fast,perfect_csi]", "system.symbols=20"
    options += "hardware.ris_error_deg=30", "hardware.adc_bits=2", "device=cpu"
    printed = " ".join(run("evaluate", *options, f"output={folder}", status=2).split())
    for words in "added received power", "left out the quantiser", "run again with another output":
        assert words in printed
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize(
    ("options", "is_touched"),
    [
        (FAULTY, True),
        ({"hardware": {"ris_error_db": 1}, "design": "none"}, True),
        ({"hardware": {"phase_noise_deg": 5}}, True),
        ({"hardware": {"adc_bits": 3}, "design": "none"}, False),
        ({"hardware": {"adc_bits": 3}, "receivers": ["crb"]}, False),
        ({"doppler": 0.1, "hardware": {"cfo": 0.1}}, False),
    ],
)
def test_only_a_run_that_is_touched_is_refused(tmp_path, caplog, options, is_touched):
    first = compare(tmp_path, **options).rows
    assert compare(tmp_path, **options).rows == first
    as_released(tmp_path)
    if is_touched:
        with pytest.raises(InputError, match="fault that is now fixed"):
            compare(tmp_path, **options)
    else:
        assert compare(tmp_path, **options).rows == first
    caplog.clear()
    assert load_results(tmp_path).rows == first
    assert ("now fixed" in caplog.text) == is_touched


@pytest.mark.parametrize("old", [0, 1])
def test_shards_from_before_and_after_are_not_pooled(tmp_path, old):
    folders = [tmp_path / "a", tmp_path / "b"]
    for shard, folder in enumerate(folders):
        compare(folder, shard=shard, shards=2, **FAULTY)
    as_released(folders[old])
    with pytest.raises(InputError, match="cannot be pooled with the corrected ones"):
        load_results(folders)
    as_released(folders[1 - old])
    assert load_results(folders).rows[0]["frames"] == 4


def test_a_correction_of_few_frames_resumes_with_a_warning(tmp_path):
    compare(tmp_path, ["unrolled"], channel="rician")
    as_released(tmp_path)
    with pytest.warns(UserWarning, match="carries on with the corrected code"):
        compare(tmp_path, ["unrolled"], channel="rician")


def test_a_training_on_a_faulty_surface_is_not_resumed(tmp_path, run):
    options = "steps=1", "batch_size=8", "validation.frames=8", "system.symbols=8", "device=cpu"
    options += "hardware.ris_error_deg=10", f"output={tmp_path}"
    run("train", *options)
    as_released(tmp_path)
    assert "checkpoints still load" in " ".join(run("train", *options, status=2).split())


def test_every_correction_has_a_name_of_its_own():
    assert len({correction.name for correction in CORRECTIONS}) == len(CORRECTIONS)


def test_a_released_run_of_tracking_is_not_resumed(tmp_path):
    compare(tmp_path, ["tracking"], design="none")
    as_released(tmp_path)
    with pytest.raises(InputError, match="tracking receiver lost frames"):
        compare(tmp_path, ["tracking"], design="none")
