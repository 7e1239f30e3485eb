import pytest

from tests.io.samples import FORMATS


@pytest.fixture
def save(tmp_path):
    """Save arrays in one of the FORMATS, under a suffix that tells the reader nothing."""

    def save_as(arrays, file_format="npz"):
        path = tmp_path / "medição (1).dat"
        FORMATS[file_format](path, arrays)
        return path

    return save_as
