import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run_notebook(tmp_path, monkeypatch):
    """Runs a notebook of examples/ in a kernel, and gives its cells, figures and printed text."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")

    def run(name):
        notebook = nbformat.read(ROOT / "examples" / name, 4)
        NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
        assert not list(tmp_path.iterdir())
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        figures = sum("image/png" in output.get("data", {}) for output in outputs)
        return notebook.cells, figures, "".join(output.get("text", "") for output in outputs)

    return run


def test_the_tutorial_runs_in_a_kernel_and_shows_its_figures(run_notebook):
    _, figures, printed = run_notebook("tutorial.ipynb")
    assert figures == 6
    untrained, trained = map(float, re.findall(r"trained Score.*?nmse_db=(-?[\d.]+)", printed))
    assert trained < untrained - 3


def test_three_short_variants_learn_and_the_prior_beats_bals(run_notebook):
    cells, figures, printed = run_notebook("own_unrolled_receiver.ipynb")
    assert figures == 1
    variants = [cell.source for cell in cells if cell.source.startswith("class ")]
    assert [len(source.splitlines()) <= 20 for source in variants] == [True] * 3
    losses = re.findall(r"(-?[\d.]+) before training, (-?[\d.]+) after", printed)
    assert [float(after) < float(before) for before, after in losses] == [True] * 3
    bals, soft = (
        float(re.search(rf"^{name}(?: +(-[\d.]+)){{4}}", printed, re.MULTILINE)[1])  # at 10 dB
        for name in ("bals", "soft decisions")
    )
    assert soft < bals - 6
