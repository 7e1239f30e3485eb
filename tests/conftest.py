import importlib
import logging
import sys

import pytest
import torch
from hypothesis import settings
from joblib.externals.loky import get_reusable_executor

from ntfas_torch import System, design_schedule

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """The tests' batches are too small to gain from more."""
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def schedule():
    return design_schedule(System())


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs a command in this process, and gives all that it printed. Figures are slow, and off."""

    def call(command, *arguments, status=0, figures=False):
        with monkeypatch.context() as patch:
            patch.setattr(logging.root, "handlers", [])  # Hydra's would outlive their stream
            patch.setattr(logging.getLogger("optuna"), "handlers", [])
            patch.setattr(sys, "argv", [command, *map(str, arguments)])
            if not figures:
                patch.setattr("ntfas_torch.results.plotting.figures.draw_results", lambda *_: None)
                patch.setattr("ntfas_torch.training.run.draw_training", lambda *_: None)
            try:
                importlib.import_module(f"ntfas_torch.cli.{command}").main()
                code = 0
            except SystemExit as stop:
                code = stop.code
        if "hydra/launcher=joblib" in arguments:  # its workers would stay, in this test's folder
            get_reusable_executor(reuse=True).shutdown()
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        assert "Traceback" not in printed
        return printed

    return call
