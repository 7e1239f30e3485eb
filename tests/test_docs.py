"""The manual's examples run, with fewer frames and steps, and its links lead somewhere."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from tests.io.samples import draw
from tests.manual import follow

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
RECIPES = {text.partition("\n")[0]: text for text in TEXTS["studies.md"].split("\n## ")[1:]}
TESTED_ELSEWHERE = {"studies.md", "platforms.md", "paper.md"}


@pytest.fixture(autouse=True)
def _in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")


@pytest.mark.parametrize("page", sorted(PAGES.keys() - TESTED_ELSEWHERE))
def test_a_pages_examples_run(page, run):
    if "code=ldpc" in TEXTS[page]:
        pytest.importorskip("sionna")
    names = follow(TEXTS[page], run)
    if "estimate" in names:
        assert names["score"](names["estimate"], names["frames"]).nmse_db < -22
    if "gain_error" in names:
        assert (names["network"].gain.detach() * names["gain_error"] - 1).abs().max() < 0.03


@pytest.mark.parametrize("title", RECIPES)
def test_a_study_ends_in_its_figures(title, run, monkeypatch):
    if "code=ldpc" in RECIPES[title]:
        pytest.importorskip("sionna")
    savemat("site.mat", {"H": draw(8, 16, 50), "G": draw(16, 4, 50)})
    traced = {"H": (1, 8, 1, 16, 1, 5), "G": (1, 16, 4, 1, 1, 5), "D": (1, 8, 4, 1, 1, 5)}
    np.savez("traced.npz", **{name: 1e-5 * draw(*shape) for name, shape in traced.items()})
    saved = []
    monkeypatch.setattr(
        "ntfas_torch.results.plotting.figures.save", lambda _, *stems: saved.extend(stems)
    )
    follow(RECIPES[title], lambda *words: run(*words, figures=True))
    promised = re.search(r"The figures?\s(?:is|are)\s`([\w.]+)`(?:\sand\s`(\w+)`)?", RECIPES[title])
    assert set(filter(None, promised.groups())) <= {stem.name for stem in saved}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")([^)" ]+)[)"]', TEXTS[page]):
        name, _, anchor = link.partition("#")
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.is_file(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
