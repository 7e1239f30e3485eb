"""Figures that are saved at once, and a run that needs none."""

import os
import subprocess
import sys
from functools import partial

import pytest

from ntfas_torch.results.plotting import parallel

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only there are figures forked")


@on_linux
def test_each_job_runs_and_the_work_is_shared(tmp_path, monkeypatch):
    def job(number):
        (tmp_path / str(number)).write_text(str(os.getpid()))

    monkeypatch.setattr(parallel, "_processes", lambda: 3)
    parallel.run_all([partial(job, number) for number in range(7)])
    writers = [(tmp_path / str(number)).read_text() for number in range(7)]
    assert len(set(writers)) == 3


@on_linux
def test_the_error_of_a_fork_is_raised_in_the_parent(tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "_processes", lambda: 2)
    with pytest.raises(FileNotFoundError):
        parallel.run_all([(tmp_path / "first").touch, (tmp_path / "no folder" / "second").touch])


def test_a_run_without_output_imports_no_library_that_it_does_not_need():
    script = """if True:
        import sys, ntfas_torch
        ntfas_torch.evaluate(receivers=["fast"], snr_db=10, frames=1)
        assert not {"matplotlib", "lightning", "h5py", "sionna", "torch._dynamo"} & {*sys.modules}
    """
    subprocess.run([sys.executable, "-c", script], check=True)
