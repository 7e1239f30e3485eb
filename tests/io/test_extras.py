"""The direct link and the information bits, which never change how the other arrays are read."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from ntfas_torch import System
from ntfas_torch.errors import InputError
from ntfas_torch.io.channels import read_channels
from ntfas_torch.io.frames import read_frames
from ntfas_torch.io.write import write_frames
from ntfas_torch.model.draws import Draws
from ntfas_torch.options.channel_files import File
from tests.io.samples import assert_holds, draw, frame_arrays, without
from tests.outside import shared_file

H, G, D = draw(5, 6, 7), draw(5, 7, 3), draw(5, 6, 3)
SYSTEM = System(users=3, ports=6, ris_elements=7)
DRAWS = Draws(0, 0, 2, "test", torch.device("cpu"), torch.complex128)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("frame_axis", ["first", "last"])
@pytest.mark.parametrize(("frames", "users"), [(1, 3), (3, 3), (3, 1), (2, 3)])
def test_exported_direct_link_and_bits_read_back(save, tmp_path, suffix, frame_axis, frames, users):
    plain = read_frames(save(frame_arrays((frames,), K=users, N=3, M=2)), axes="first")
    assert (plain.direct, plain.bits, plain.direct_link) == (None, None, False)
    direct = draw(frames, 3, users)
    bits = (direct.real > 0).astype(np.uint8).transpose(0, 2, 1)
    path = tmp_path / f"frames{suffix}"
    write_frames(
        path, replace(plain, direct=direct, bits=bits, direct_link=True, frame_axis=frame_axis)
    )
    recording = read_frames(path)
    assert np.array_equal(recording.direct, direct)
    assert np.array_equal(recording.bits, bits)
    assert recording.direct_link


@pytest.mark.parametrize(
    "clutter",
    [
        {"d": 25.0, "bits": 4},
        {"D": draw(9, 3), "bits": draw(3, 20)},
        {"D": draw(4, 6, 3), "Bits": np.ones((3, 8)), "BITS": np.ones((3, 8))},
        {"D": np.zeros((0, 0)), "bits": "many"},
    ],
)
def test_namesakes_in_a_workspace_change_nothing(save, clutter):
    clean = without(frame_arrays(), "H")
    recording = read_frames(save(clean | clutter, "v7"))
    assert_holds(recording, clean)
    assert (recording.num_ports, recording.direct, recording.bits) == (6, None, None)


def test_a_named_array_has_to_fit(save):
    with pytest.raises(
        InputError, match=r"Hd \(9, 3\) .* does not fit as D \(N, K\) with F=5, K=3, N=6"
    ):
        read_channels(save({"H": H, "G": G, "Hd": draw(9, 3)}), names={"D": "Hd"})


def test_a_square_direct_link_follows_the_downlink_order_of_the_others(save):
    h, g, d = draw(4, 7), draw(7, 4), draw(4, 4)
    path = save({"H": h.T, "G": g.T, "D": d.T})
    assert np.array_equal(read_channels(path, axes="NrN+KNr").direct[0], d)
    assert np.array_equal(read_channels(path, axes="NrN+KNr+NK").direct[0], d.T)


def test_the_direct_link_keeps_its_ratio_and_its_realisation(save):
    channel = File(str(save({"H": H, "G": G, "D": D})), realisations=[2, 4])
    h, g = (link.numpy() for link in channel.draw(DRAWS, SYSTEM))
    ratio = channel.stored_direct(DRAWS).numpy() / (h @ g)
    np.testing.assert_allclose(ratio, (D / (H @ G))[2:4])


def test_an_unfit_direct_link_stops_only_a_run_that_asks_for_it(save):
    path = str(save({"H": H, "G": G, "D": D[:4]}))
    channel = File(path)
    channel.draw(DRAWS, SYSTEM)
    with pytest.raises(InputError, match=r"(?s)does not fit.*\ntry: channel\.names\.D=false"):
        channel.draw_direct(DRAWS, SYSTEM)
    assert File(path, names={"D": False}).draw_direct(DRAWS, SYSTEM).shape == (2, 6, 3)


def test_ray_traced_sample():
    path = shared_file("canyon_cfr.npz")
    channels = read_channels(path)
    with np.load(path) as stored:
        read = channels.ris_to_bs, channels.user_to_ris, channels.direct
        for letter, link in zip("HGD", read, strict=True):
            assert np.array_equal(link, np.moveaxis(stored[letter].squeeze(), -1, 0))
