"""A folder on a file system without flock, as some Lustre mounts are."""

import errno

import pytest

from ntfas_torch.errors import InputError
from ntfas_torch.results import lock

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True)
def without_flock(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.01)


def test_what_a_killed_job_left_holds_nobody_up(tmp_path):
    (tmp_path / ".lock").write_text("4242\nanother-node\n")
    (tmp_path / lock.HEARTBEAT).write_text("of a killed job")
    with lock.locked(tmp_path):
        assert (tmp_path / lock.HEARTBEAT).exists()
    assert not (tmp_path / lock.HEARTBEAT).exists()


def test_a_run_that_is_alive_keeps_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_SILENT_BEATS", 3000)
    with lock.locked(tmp_path):
        with pytest.raises(InputError, match="Another run is writing"), lock.locked(tmp_path):
            pass
        assert (tmp_path / lock.HEARTBEAT).exists()
