import importlib
import sys

import pytest


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(monkeypatch, capsys):
    """Runs a command in this process, and gives all that it printed. Figures are slow, and off."""

    def call(command, *arguments, status=0, figures=False):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", [command, *map(str, arguments)])
            if not figures:
                patch.setattr("ntfas_torch.results.figures.draw_results", lambda *_: None)
                patch.setattr("ntfas_torch.training.run.draw_training", lambda *_: None)
            try:
                importlib.import_module(f"ntfas_torch.cli.{command}").main()
                code = 0
            except SystemExit as stop:
                code = stop.code
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        assert "Traceback" not in printed
        return printed

    return call
