import pathlib

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ntfas_torch import BALSReceiver, System, design_schedule, load_receiver, score, simulate
from ntfas_torch.receivers.checkpoint import shipped_checkpoint


def nmse_db(receiver, frames):
    return score(receiver(frames.received, frames.reference), frames).nmse_db


@pytest.mark.parametrize("init", ["algebraic", "free"])
@pytest.mark.parametrize("snr_db", [-5, 10])
def test_the_shipped_weights_match_converged_bals(init, snr_db):
    trained = load_receiver(shipped_checkpoint(8, init)).requires_grad_(False)
    frames = simulate(trained.schedule, 200, snr_db)
    converged = BALSReceiver(trained.schedule, init=frames.symbols, tolerance=1e-6)
    assert nmse_db(trained, frames) < nmse_db(converged, frames) + 0.2


def test_the_shipped_weights_are_for_todays_schedule(schedule):
    trained = load_receiver(shipped_checkpoint(4, "algebraic"))
    torch.testing.assert_close(trained.schedule.codes, schedule.codes)


@given(st.floats(0, 0.999))
def test_a_truncated_file_is_refused(tmp_path_factory, share):
    data, path = (
        shipped_checkpoint(4, "free").read_bytes(),
        tmp_path_factory.mktemp("cut") / "a.ckpt",
    )
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(ValueError, match="truncated"):
        load_receiver(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def test_foreign_files_are_refused_and_never_run(tmp_path):
    path, newer = tmp_path / "a.ckpt", {"ntfas": {"format_version": 4}}
    for content, cause in (
        ({"state_dict": {}}, "not written by ntfas-train"),
        (newer, "Upgrade"),
        ({"ntfas": {"format_version": 1}}, "no usable receiver"),
        (Trap(tmp_path / "sprung"), "not a checkpoint"),
    ):
        torch.save(content, path)
        with pytest.raises(ValueError, match=cause):
            load_receiver(path)
    assert not (tmp_path / "sprung").exists()


def test_another_system_is_refused(schedule):
    with pytest.raises(ValueError, match="trained for 4 users"):
        load_receiver(shipped_checkpoint(4, "free"), design_schedule(System(users=3)))
    frames = simulate(schedule, 1, 10, symbols=50)
    with pytest.raises(ValueError, match="frames of 100 symbols"):
        load_receiver(shipped_checkpoint(4, "free"))(frames.received, frames.reference)
