import errno
import os
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import FileInUseError, atomic_write, make_folder, write_text
from ntfas_torch.io.frames import Recording, read_frames
from ntfas_torch.io.write import check_output, write_arrays, write_estimates, write_frames
from tests.io.samples import assert_holds, draw, frame_arrays, without


def recording_of(arrays, num_ports, frame_axis):
    schedule = arrays["ports"], num_ports, arrays["Theta"], arrays["C"]
    truth = (arrays.get(letter) for letter in "HGX")
    return Recording(arrays["Y"], arrays["x1"], *schedule, *truth, frame_axis=frame_axis)


def test_text_is_utf8_with_ordinary_permissions(tmp_path):
    write_text(tmp_path / "ours", "medição")
    (tmp_path / "plain").touch()
    assert (tmp_path / "ours").read_bytes() == "medição".encode()
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize(
    ("failure", "raised", "message"),
    [
        (OSError(errno.ENOSPC, "No space"), InputError, "disk or your quota is full"),
        (OSError(errno.EACCES, "Permission denied"), InputError, "Permission denied. Choose"),
        (KeyboardInterrupt("stop"), KeyboardInterrupt, "stop"),
    ],
)
def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch, failure, raised, message):
    def fail(descriptor):
        raise failure

    path = tmp_path / "results.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised, match=message), atomic_write(path) as stream:
        stream.write(b"new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("refusals", [2, 99])
def test_file_that_is_open_in_another_program_on_windows(tmp_path, monkeypatch, refusals):
    attempts, rename = iter(range(100)), os.replace

    def replace_unless_open(source, target):
        if next(attempts) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        rename(source, target)

    path = tmp_path / "results.csv"
    path.write_text("old")
    monkeypatch.setattr(os, "replace", replace_unless_open)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    if refusals == 2:
        write_text(path, "new")
    else:
        with pytest.raises(FileInUseError, match="open in another program, such as Excel"):
            write_text(path, "new")
    assert path.read_text() == ("new" if refusals == 2 else "old")
    assert list(tmp_path.iterdir()) == [path]


def test_make_folder(tmp_path):
    make_folder(tmp_path / "a" / "b")
    assert list((tmp_path / "a" / "b").iterdir()) == []


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.csv", r"\.npz or \.mat"), ("old.mat", "exists"), ("old.mat/out.mat", "a file stands")],
)
def test_check_output(tmp_path, name, message):
    (tmp_path / "old.mat").touch()
    check_output(tmp_path / "new.MAT")
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["old.mat"]


def test_npz_keeps_names_and_types(tmp_path):
    write_arrays(tmp_path / "out.npz", {"file": "text", "count": np.arange(3)})
    with np.load(tmp_path / "out.npz") as stored:
        assert (stored["file"], stored["ntfas_format_version"]) == ("text", 1)
        assert stored["count"].dtype == np.arange(3).dtype


def test_mat_is_ready_for_matlab_arithmetic(tmp_path):
    arrays = {"system.users": np.arange(3), "receiver": np.array(["bals", "refined"])}
    write_arrays(tmp_path / "out.mat", arrays | {"seed": 2**53 + 1})
    assert scipy.io.whosmat(tmp_path / "out.mat") == [
        ("system_users", (3, 1), "double"),
        ("receiver", (2, 1), "cell"),
        ("seed", (1, 1), "int64"),
        ("ntfas_format_version", (1, 1), "double"),
    ]


@pytest.mark.parametrize("arrays", [{"a": None}, {"_a": 1}, {"a.b": 1, "a_b": 2}])
def test_nothing_is_dropped_silently(tmp_path, arrays):
    with pytest.raises(InputError):
        write_arrays(tmp_path / "out.mat", arrays)
    assert list(tmp_path.iterdir()) == []


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    sizes=st.fixed_dictionaries(
        {axis: st.integers(1, 3) for axis in ("K", "N", "M", "Nr", "I", "P", "T", "R")}
    ),
    frames=st.integers(1, 3),
    frame_axis=st.sampled_from([None, "first", "last"]),
    left_out=st.sampled_from(["", "HGX"]),
    suffix=st.sampled_from([".npz", ".mat"]),
)
def test_exported_frames_read_back_whatever_sizes_coincide(
    tmp_path_factory, sizes, frames, frame_axis, left_out, suffix
):
    sizes |= {"M": min(sizes["M"], sizes["N"]), "T": max(sizes["R"], sizes["T"], 2)}
    clean = without(frame_arrays((frames,), **sizes), *left_out)
    path = tmp_path_factory.getbasetemp() / f"frames{suffix}"
    write_frames(path, recording_of(clean, sizes["N"], frame_axis))
    recording = read_frames(path)
    assert_holds(recording, clean)
    assert recording.num_ports == sizes["N"]
    assert recording.frame_axis == (frame_axis or ("first" if frames > 1 else None))


@pytest.mark.parametrize(
    ("frames", "frame_axis", "place"),
    [(1, None, lambda a: a[0]), (2, "first", lambda a: a), (2, "last", lambda a: np.stack(a, -1))],
)
def test_estimates_follow_the_frame_axis_of_the_input(tmp_path, frames, frame_axis, place):
    clean = frame_arrays((frames,))
    written = {"X_hat": clean["X"], "H_hat": clean["H"], "G_hat": clean["G"]}
    written |= {"cascade_hat": draw(frames, 18, 7), "bits": clean["X"].real > 0}
    ok = np.ones(frames, bool)
    write_estimates(
        tmp_path / "o.npz", recording_of(clean, 6, frame_axis), *written.values(), ok=ok
    )
    with np.load(tmp_path / "o.npz") as stored:
        for name, value in (written | {"ok": ok}).items():
            assert np.array_equal(stored[name], place(value))


def test_array_without_a_frame_axis_is_refused(tmp_path):
    recording = recording_of(frame_arrays((1,)), 6, None)
    with pytest.raises(InputError, match="leading axis of 1 frames"):
        write_frames(tmp_path / "out.npz", replace(recording, symbols=recording.symbols[0]))
