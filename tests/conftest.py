import pytest
import torch
from hypothesis import settings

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
