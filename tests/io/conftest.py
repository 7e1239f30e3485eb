import pytest

from tests.io.samples import WRITERS


@pytest.fixture
def save(tmp_path):
    """Save arrays in one of the WRITERS' formats, under a suffix that tells the reader nothing."""

    def save_as(arrays, file_format="npz"):
        path = tmp_path / "medição (1).dat"
        WRITERS[file_format](path, arrays)
        return path

    return save_as
