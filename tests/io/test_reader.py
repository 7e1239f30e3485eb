"""Formats, names and number types: each form gives the result of the clean file."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

from ntfas_torch.errors import InputError
from ntfas_torch.io.channels import read_channels
from ntfas_torch.io.frames import read_frames
from tests.io.samples import (
    FORMATS,
    MAT_FORMATS,
    assert_holds,
    draw,
    frame_arrays,
    mat5_file,
    mat5_matrix,
    with_matrices,
    without,
)

CLEAN = frame_arrays()
every_format = pytest.mark.parametrize("file_format", FORMATS)
every_mat_format = pytest.mark.parametrize("file_format", MAT_FORMATS)


@every_format
def test_clean_file(save, file_format):
    recording = read_frames(save(CLEAN, file_format))
    assert_holds(recording, CLEAN)
    assert (recording.num_ports, recording.frame_axis) == (6, None)
    assert recording.received.dtype == np.complex128
    assert recording.received.flags.c_contiguous
    assert recording.received.flags.writeable


@every_mat_format
def test_variables_inside_a_struct(save, file_format):
    workspace = {"C": draw(5, 3), "data": {"note": "run 3", **CLEAN}, "other": {"H": draw(6, 7)}}
    assert_holds(read_frames(save(workspace, file_format)), CLEAN)


def test_truth_is_not_taken_from_another_struct_unless_named(save):
    path = save(without(CLEAN, "H") | {"estimate": {"H": CLEAN["H"]}}, "v7")
    assert read_frames(path).ris_to_bs is None
    assert_holds(read_frames(path, names={"H": "estimate.H"}), CLEAN)


def test_two_structs_need_a_name(save):
    path = save({"first": frame_arrays(T=12), "second": CLEAN}, "v7")
    with pytest.raises(InputError, match=r"first\.Y .* or second\.Y .* names\.Y=first\.Y"):
        read_frames(path)
    assert_holds(read_frames(path, names={"Y": "second.Y"}), CLEAN)


def test_other_letter_case(save):
    assert_holds(read_frames(save({name.swapcase(): CLEAN[name] for name in CLEAN})), CLEAN)


def test_exact_case_wins_and_two_inexact_names_are_refused(save):
    assert_holds(read_frames(save({"theta": draw(7, 9)} | CLEAN)), CLEAN)
    with pytest.raises(InputError, match=r"theta .* or THETA .* names\.Theta="):
        read_frames(save(without(CLEAN, "Theta") | {"theta": draw(9, 7), "THETA": draw(9, 7)}))


def test_mapped_names(save):
    path = save(without(CLEAN, "Y", "x1", "X") | {"rx": CLEAN["Y"], "x": CLEAN["x1"]})
    recording = read_frames(path, names={"Y": "rx", "X1": "x"})
    assert_holds(recording, without(CLEAN, "X"))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"Z": "Y"}, r"names\.Z is not .* Theta"),
        ({"H": "Hmat"}, "called Hmat"),
        ("Y", r"names\.Y="),
    ],
)
def test_bad_names(save, names, message):
    with pytest.raises(InputError, match=message):
        read_frames(save(CLEAN), names=names)


@every_format
def test_missing_variable_lists_the_file(save, file_format):
    path = save({"rx": CLEAN["Y"], "note": "hello"}, file_format)
    with pytest.raises(InputError, match=r"names\.Y=NAME") as error:
        read_frames(path)
    assert "rx (5, 9, 4, 11)" in str(error.value)
    assert "note (text)" in str(error.value)


@every_format
@pytest.mark.parametrize(
    ("stored", "read"), [("c8", "c8"), ("f4", "c8"), ("f8", "c16"), ("i2", "c16"), (">c8", "c8")]
)
def test_number_types(save, file_format, stored, read):
    values = 100 * (CLEAN["Y"] if "c" in stored else CLEAN["Y"].real)
    recording = read_frames(save(CLEAN | {"Y": values.astype(stored)}, file_format))
    assert np.array_equal(recording.received[0], values.astype(stored))
    assert recording.received.dtype == recording.reference.dtype == np.dtype(read)


@every_format
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
def test_logical_and_integer_selection_matrices(save, file_format, dtype):
    assert_holds(read_frames(save(with_matrices(CLEAN, dtype=dtype), file_format)), CLEAN)


@every_mat_format
def test_sparse_matrices(save, file_format):
    clean = CLEAN | {"C": CLEAN["C"] * (CLEAN["C"].real > 0)}
    sparse = {name: scipy.sparse.csc_matrix(clean[name] * 1.0) for name in ("C", "ports")}
    assert_holds(read_frames(save(clean | sparse, file_format)), clean)


@pytest.mark.parametrize("order", "<>")
def test_byte_orders_packed_doubles_and_objects_as_matlab_writes_them(tmp_path, order):
    real, imaginary = np.array([1, 2, 3, 250], "u1"), np.array([-1, 0, 300, 4], f"{order}i2")
    parts = (2, real.tobytes()), (3, imaginary.tobytes())
    path = tmp_path / "channels.mat"
    path.write_bytes(
        mat5_file(
            mat5_matrix("label", (), (1, b"MCOS"), (1, b"string"), flags=17, order=order),
            mat5_matrix("handle", (1, 1), (99, b"never parsed"), flags=16, order=order),
            *(mat5_matrix(name, (2, 2), *parts, flags=0x806, order=order) for name in "HG"),
            mat5_matrix("", (1, 4), parts[0], flags=9, order=order),
            order=order,
        )
    )
    assert np.array_equal(read_channels(path).ris_to_bs, [[[1 - 1j, 3 + 300j], [2, 250 + 4j]]])


def test_logical_sparse_matrix_beside_a_broken_struct(tmp_path):
    rows, column_starts = np.array([1, 0], "<i4").tobytes(), np.array([0, 1, 2], "<i4").tobytes()
    parts = (5, rows), (5, column_starts), (9, b"\1\1")  # bytes that MATLAB tags as doubles
    path = tmp_path / "channels.mat"
    path.write_bytes(
        mat5_file(
            mat5_matrix("notes", (1, 1), (5, b"\2\0\0\0"), (1, b"a\0"), flags=2),
            *(mat5_matrix(name, (2, 2), *parts, flags=0x205) for name in "HG"),
        )
    )
    assert np.array_equal(read_channels(path).ris_to_bs, [[[0, 1], [1, 0]]])


@pytest.mark.parametrize("file_format", ["npz", "v7"])
def test_unrelated_variables(save, file_format):
    clutter = {
        "note": "text",
        "cells": np.array([1, "two"], dtype=object),
        "y": "a namesake",
        "s": draw(3, 11),
        "nothing": np.zeros((0, 0)),
        "format_version": 99,
    }
    assert_holds(read_frames(save(clutter | CLEAN, file_format)), CLEAN)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


def test_pickles_are_never_loaded(save):
    with pytest.raises(InputError, match=r"H \(pickled object\).*Pickles are never loaded"):
        read_channels(save({"H": np.array([Tripwire()]), "G": CLEAN["G"]}))


def test_cell_array_is_told_how_to_join(save):
    with pytest.raises(InputError, match=r"cat\(3, S\{:\}\)"):
        read_frames(save(without(CLEAN, "ports") | {"S": np.array([1, "a"], dtype=object)}, "v7"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"# Created by Octave 7.3.0\n# name: Y\n", "text format.*-v7"),
        (b"\x89HDF\r\n\x1a\n", "-hdf5.*-v7"),
        (b"\x93NUMPY\1\0", "damaged or cut short"),
        (b"\x80\4\x95", "a pickle.*could run code"),
        (b"1,2,3\n", "neither"),
        (b"", "empty"),
    ],
)
def test_other_formats_are_named(tmp_path, content, message):
    (tmp_path / "frame.mat").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_frames(tmp_path / "frame.mat")


def test_paths(save, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert_holds(read_frames(f"~/{save(CLEAN).name}"), CLEAN)
    with pytest.raises(InputError, match="No such file"):
        read_frames("~/absent.mat")
    with pytest.raises(InputError, match="is a folder"):
        read_frames(tmp_path)


def test_newer_format_is_refused(save):
    with pytest.raises(InputError, match=r"format 2 .*Upgrade"):
        read_frames(save(CLEAN | {"ntfas_format_version": 2}))


def test_mat_libraries_are_imported_only_when_needed():
    code = "import sys, ntfas_torch.io.write; print({'h5py', 'scipy.io'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
