"""The manual's Python examples run, and its links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest

from ntfas_torch.receivers.checkpoint import shipped_checkpoint

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def run_example(page):
    (code,) = re.findall(r"```python\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)
    names = {"__name__": "example"}
    exec(code, names)
    return names


@pytest.mark.parametrize("page", ["README.md", "receivers.md", "refined.md", "dense-antennas.md"])
def test_the_receiver_examples_decode_their_frames(page):
    names = run_example(page)
    assert names["score"](names["estimate"], names["frames"]).nmse_db < -23


def test_the_embedded_receiver_lets_the_gains_be_learned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("outputs/k6").mkdir(parents=True)
    shutil.copy(shipped_checkpoint(4, "algebraic"), "outputs/k6/best.ckpt")
    names = run_example("training.md")
    left = names["network"].gain.detach() * names["gain_error"]
    assert (left - 1).abs().max() < 0.03


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    source = PAGES[page]
    for link in re.findall(r'(?:\]\(|src=")([^)" ]+)[)"]', source.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = source.parent / name if name else source
        assert target.is_file(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
