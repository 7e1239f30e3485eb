"""The one place where the package calls `torch.load`."""

import logging
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch.torch_version import TorchVersion

_FIRST_SAFE_VERSION = "2.10"
_SHIPPED = Path(__file__).resolve().parents[1] / "weights"

log = logging.getLogger(__name__)


def load_plain(source: Path | BinaryIO) -> Any:
    """The tensors, numbers and text in a file from `torch.save`. Other objects are refused."""
    if not (isinstance(source, Path) and source.resolve().parent == _SHIPPED):
        _warn_if_unsafe(torch.__version__)
    return torch.load(source, map_location="cpu", weights_only=True)


@cache
def _warn_if_unsafe(version: str) -> None:
    if TorchVersion(version) < _FIRST_SAFE_VERSION:
        log.warning(
            f"With PyTorch {version}, a .pt or .ckpt file that was made for the purpose can run "
            "code on your computer (CVE-2026-24747). Your own files are safe. Before you open "
            "files from others, upgrade to PyTorch 2.10 or later."
        )
