"""Damaged, truncated and oversized files end in a result or an InputError."""

import io
import struct
import sys
import zipfile
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ntfas_torch.errors import InputError
from ntfas_torch.io.channels import read_channels
from ntfas_torch.io.containers import variable
from ntfas_torch.io.frames import read_frames
from tests.io.samples import (
    WRITERS,
    assert_holds,
    cells,
    draw,
    frame_arrays,
    mat5_file,
    mat5_matrix,
    save_v73,
)

CLEAN = frame_arrays(K=2, N=3, M=2, Nr=3, I=3, P=4, T=5)


def check_damage(file_format, prop):
    """Run a property on seeded random streams: few for v7.3, where each read starts a process."""
    examples = 6 if file_format == "v7.3" else 60
    seeded = settings(derandomize=True, deadline=None, max_examples=examples, database=None)
    seeded(given(st.randoms(use_true_random=True))(prop))()


@pytest.fixture(scope="module", params=WRITERS)
def sample(request, tmp_path_factory):
    """A format, a path to write to, and the bytes of a sound file."""
    path = tmp_path_factory.mktemp("damage") / "frame"
    WRITERS[request.param](path, CLEAN if "npz" in request.param else {"data": CLEAN})
    return request.param, path, path.read_bytes()


def test_truncated_file_is_refused(sample):
    file_format, path, content = sample

    def truncate(random):
        path.write_bytes(content[: random.randrange(len(content))])
        with pytest.raises(InputError):
            read_frames(path)

    check_damage(file_format, truncate)


def test_damaged_file_gives_a_result_or_a_clear_error(sample):
    file_format, path, content = sample

    def damage(random):
        damaged = bytearray(content)
        for position in random.sample(range(len(content)), random.randint(1, 4)):
            damaged[position] = random.choice([0, 255, random.randrange(256)])
        path.write_bytes(damaged)
        with suppress(InputError):
            recording = read_frames(path)
            assert recording.received.ndim == 5
            if file_format in ("npz", "npz-compressed", "v7", "torch"):  # these have checksums
                assert np.array_equal(recording.received[0], CLEAN["Y"])

    check_damage(file_format, damage)


@pytest.mark.parametrize("form", ["npy", "v6", "v7", "v7.3"])
def test_damaged_cells_and_single_arrays_give_a_result_or_a_clear_error(tmp_path, form):
    paths = [tmp_path / "H.npy", tmp_path / "G.npy"]
    np.save(paths[0], draw(3, 6, 7))
    np.save(paths[1], draw(3, 7, 2))
    if form != "npy":
        WRITERS[form](paths[0], {"H": cells(draw(3, 6, 7))})
    content = paths[0].read_bytes()

    def damage(random):
        damaged = bytearray(content)
        damaged[random.randrange(len(content))] = random.randrange(256)
        paths[0].write_bytes(damaged)
        with suppress(InputError):
            assert read_channels(paths).ris_to_bs.ndim == 3
        paths[0].write_bytes(content[: random.randrange(len(content))])
        with pytest.raises(InputError):
            read_channels(paths)

    check_damage(form, damage)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux bounds the reader's memory")
def test_loop_in_the_index_of_an_hdf5_file(save):
    path = save(CLEAN, "v7.3")
    content = bytearray(path.read_bytes())
    # Make the first free block of the heap of names its own successor.
    _, free_block, heap_data = struct.unpack_from("<3Q", content, content.index(b"HEAP") + 8)
    struct.pack_into("<Q", content, 512 + heap_data + free_block, free_block)
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_frames(path)


def test_crash_of_the_hdf5_library_is_an_error(save, tmp_path, monkeypatch):
    (tmp_path / "h5py.py").write_text("import os; os._exit(139)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match="HDF5 library stopped"):
        read_frames(save(CLEAN, "v7.3"))


def declare_npz(path, shapes):
    with zipfile.ZipFile(path, "w") as archive:
        for name, shape in shapes.items():
            header = io.BytesIO()
            description = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(header, description)
            archive.writestr(f"{name}.npy", header.getvalue())


def declare_v6(path, shapes):
    path.write_bytes(mat5_file(*(mat5_matrix(*item, (9, b"")) for item in shapes.items())))


def declare_v73(path, shapes, arrays=None):
    save_v73(path, arrays or {})
    with h5py.File(path, "r+") as file:
        for name, shape in shapes.items():
            dataset = file.create_dataset(name, shape[::-1], "f8", chunks=True)
            dataset.attrs["MATLAB_class"] = np.bytes_("double")


@pytest.mark.parametrize("declare", [declare_npz, declare_v6, declare_v73])
@pytest.mark.parametrize(
    ("rows", "message"),
    [(2**30, "above the limit"), (2**25, "so small a file"), (8, "damaged"), (0, "is empty")],
)
def test_small_file_that_declares_more_than_it_has(tmp_path, declare, rows, message):
    declare(tmp_path / "file", {"H": (rows, 7), "G": (7, 3)})
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path / "file")


def test_huge_unrelated_variable_is_not_loaded(tmp_path):
    declare_v73(tmp_path / "file", {"unrelated": (2**30, 2**20)}, CLEAN)
    assert_holds(read_frames(tmp_path / "file"), CLEAN)


def test_limit_holds_for_a_channel_repeated_per_realisation(save, monkeypatch):
    monkeypatch.setattr(variable, "MAX_ELEMENTS", 500)
    with pytest.raises(InputError, match=r"H in .* \(20, 6, 7\), above the limit"):
        read_channels(save({"H": draw(6, 7), "G": draw(20, 7, 3)}))
