"""Windows refuses to replace a file that is open elsewhere, or to change one that is mapped."""

import os
import time
import weakref
from pathlib import Path

import numpy as np
import pytest

from ntfas_torch.results.folder import read_record
from ntfas_torch.results.load import load_results
from ntfas_torch.results.publish import publish_run, update_tables
from ntfas_torch.results.store import ScoreFile
from tests.results.made_up import case, levels, store


@pytest.fixture
def in_use(monkeypatch):
    """The names of the files that another program holds open."""
    names, replace = set(), os.replace

    def refusing(source, target):
        if Path(target).name in names:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    return names


def test_a_run_goes_on_and_delivers_what_is_open_under_another_name(tmp_path, in_use, caplog):
    store(tmp_path, case({0: levels(bals=-3)}))
    update_tables(tmp_path, read_record(tmp_path))
    early = (tmp_path / "results.csv").read_text()
    (tmp_path / "results_2.csv").write_text("mine")
    in_use |= {"results.csv", "nmse.pdf", "nmse.dat"}

    ScoreFile(tmp_path, 0, 0).append(levels(bals=-3))
    update_tables(tmp_path, read_record(tmp_path))
    assert not caplog.text
    publish_run(tmp_path)
    assert (tmp_path / "results.csv").read_text() == early
    assert (tmp_path / "results_2.csv").read_text() == "mine"
    assert "bals,0,8," in (tmp_path / "results_3.csv").read_text()
    assert "Use results_3.csv" in caplog.text
    assert {path.name for path in tmp_path.glob("nmse*")} == {
        "nmse.png",
        "nmse_2.pdf",
        "nmse_2.dat",
    }
    assert not list(tmp_path.glob(".*.tmp"))

    in_use.clear()
    publish_run(tmp_path)
    assert "bals,0,8," in (tmp_path / "results.csv").read_text()


def test_no_score_file_stays_mapped(tmp_path, monkeypatch):
    maps, load, sync = [], np.load, os.fsync

    def watched(*arguments, **options):
        maps.append(weakref.ref((mapped := load(*arguments, **options))._mmap))
        return mapped

    def only_unmapped(descriptor):
        assert not any(each() is not None for each in maps)
        sync(descriptor)

    store(tmp_path, case({0: levels(bals=-3)}))
    monkeypatch.setattr(np, "load", watched)
    monkeypatch.setattr(os, "fsync", only_unmapped)
    kept = load_results(tmp_path), publish_run(tmp_path, files=False)
    update_tables(tmp_path, read_record(tmp_path))
    ScoreFile(tmp_path, 0, 0).append(levels(bals=-3))
    assert maps
    assert [len(results.scores("bals")) for results in kept] == [4, 4]
