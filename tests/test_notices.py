"""Warnings stay off the line of a progress bar, and an unsafe PyTorch is named."""

import logging
import sys
import warnings

import pytest
import torch
from tqdm import tqdm

from ntfas_torch.cli.console import notices
from ntfas_torch.io import torch_load
from ntfas_torch.notices import printed_notices


def on_screen(line):
    """What a terminal shows of a line in which carriage returns lead back to its start."""
    shown = ""
    for part in line.split("\r"):
        shown = part + shown[len(part) :]
    return shown.strip()


@pytest.mark.parametrize("is_terminal", [True, False])
@pytest.mark.parametrize("context", [notices, printed_notices])
def test_a_warning_has_a_line_of_its_own(context, is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: print(message, file=sys.stderr)
        with context(), tqdm(total=2, unit="frame"):
            logging.getLogger("ntfas_torch.any").warning("first")
            warnings.warn("second", stacklevel=1)
    lines = capsys.readouterr().err.split("\n")
    shown = [on_screen(line) if is_terminal else line for line in lines]
    assert {"first", "second"} <= {line.removeprefix("Warning: ") for line in shown}
    assert "frame/s" in shown[-2]


@pytest.mark.parametrize(
    ("version", "count"), [("2.6.0", 1), ("2.9.1+cu128", 1), ("2.10.0+cpu", 0), ("2.13.0", 0)]
)
def test_an_unsafe_pytorch_is_named_once(version, count, tmp_path, monkeypatch, caplog):
    torch.save({"H": torch.ones(2)}, path := tmp_path / "channel.pt")
    monkeypatch.setattr(torch, "__version__", version)
    torch_load._warn_if_unsafe.cache_clear()
    torch_load.load_plain(torch_load._SHIPPED / "algebraic_k4.ckpt")
    assert not caplog.text
    for _ in range(2):
        assert torch_load.load_plain(path)["H"].tolist() == [1, 1]
    assert caplog.text.count("CVE-2026-24747") == count
