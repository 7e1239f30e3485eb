"""What a release has stored must open in every later one, so never regenerate `stored/`."""

import csv
from pathlib import Path

import numpy as np
import pytest

from ntfas_torch import load_receiver
from ntfas_torch.analysis.metrics import nmse
from ntfas_torch.io.frames import read_frames
from ntfas_torch.linalg import as_complex, khatri_rao
from ntfas_torch.results.report import report

VERSIONS = sorted((Path(__file__).parent / "stored").glob("v*"))
pytestmark = pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)


def table(folder):
    with (folder / "results.csv").open(encoding="utf-8") as stream:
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
