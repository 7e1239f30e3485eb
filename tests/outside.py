"""Measured and foreign data, which are not distributed with the project."""

from pathlib import Path

import pytest


def shared_file(name):
    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the sample {name} is not in a shared/data folder beside the repository")
    return path
