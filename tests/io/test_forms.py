"""The same values, in each form that people save them in."""

import fractions
from pathlib import Path

import numpy as np
import pytest
import torch

from ntfas_torch.errors import InputError
from ntfas_torch.io.channels import read_channels
from ntfas_torch.io.frames import read_frames
from tests.io.samples import MAT_FORMATS, assert_holds, cells, draw, frame_arrays, parts, without

H, G = draw(5, 8, 6), draw(5, 6, 4)


def assert_channels(channels):
    np.testing.assert_array_equal(channels.ris_to_bs, H)
    np.testing.assert_array_equal(channels.user_to_ris, G)
    assert not channels.warnings


@pytest.mark.parametrize("file_format", MAT_FORMATS)
def test_cells_of_equal_matrices_are_realisations(save, file_format):
    assert_channels(read_channels(save({"H": cells(H), "G": cells(G)}, file_format)))


@pytest.mark.parametrize("file_format", MAT_FORMATS)
def test_unequal_cells_are_refused(save, file_format):
    with pytest.raises(InputError, match=r"cat\(3, H\{:\}\)"):
        read_channels(save({"H": cells([*H[:4], H[4, :3]]), "G": G}, file_format))


@pytest.mark.parametrize(
    "marks", [("{}_real", "{}_imag"), ("{}re", "{}im"), ("Re_{}", "Im_{}"), ("{}_I", "{}_Q")]
)
def test_a_pair_of_variables_is_one_complex_array(save, marks):
    real, imaginary = marks
    arrays = {real.format(name): each.real for name, each in {"H": H, "G": G}.items()}
    arrays |= {imaginary.format(name): each.imag for name, each in {"H": H, "G": G}.items()}
    assert_channels(read_channels(save(arrays, "v7")))


def test_further_axes_are_further_realisations(save):
    h, g = draw(8, 6, 3, 5), draw(6, 4, 3, 5)
    channels = read_channels(save({"H": h, "G": g}), axes="NNrUF+NrKUF")
    np.testing.assert_array_equal(channels.ris_to_bs[3 * 4 + 1], h[..., 1, 4])
    np.testing.assert_array_equal(channels.user_to_ris[3 * 4 + 1], g[..., 1, 4])


def test_a_list_of_tensors_is_realisations(tmp_path):
    torch.save({"H": list(torch.tensor(H)), "G": torch.tensor(G).conj().conj()}, tmp_path / "a.pt")
    assert_channels(read_channels(tmp_path / "a.pt"))


def test_no_code_runs_from_a_file_of_torch(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    for stranger in Touch(), fractions.Fraction(1, 2):
        torch.save({"H": torch.tensor(H), "G": torch.tensor(G), "x": stranger}, tmp_path / "a.pt")
        with pytest.raises(InputError, match="only running code"):
            read_channels(tmp_path / "a.pt")
    assert not (tmp_path / "touched").exists()


def test_frames_in_each_form(save, tmp_path):
    clean = without(frame_arrays((8,)), "H", "G", "X")
    assert_holds(read_frames(save(clean, "torch")), clean)
    assert_holds(read_frames(save(clean | {"Y": parts(clean["Y"])})), clean)
    apart = without(clean, "Y") | {"Y_re": clean["Y"].real, "Y_im": clean["Y"].imag}
    assert_holds(read_frames(save(apart, "v7.3")), clean)
    in_cells = clean | {"Y": cells(clean["Y"]), "x1": cells(clean["x1"])}
    assert_holds(read_frames(save(in_cells, "v7")), clean)
    np.save(tmp_path / "Y.npy", clean["Y"])
    assert_holds(read_frames([tmp_path / "Y.npy", save(without(clean, "Y"), "v7")]), clean)
