"""The axis rule, port selection and truth in files of frames and of schedules."""

import re
from itertools import permutations

import numpy as np
import pytest

from ntfas_torch.errors import InputError
from ntfas_torch.io.frames import read_frames
from ntfas_torch.io.schedule import read_schedule
from tests.io.samples import (
    assert_holds,
    assert_schedule,
    draw,
    frame_arrays,
    with_matrices,
    without,
)
from tests.outside import shared_file

CLEAN = frame_arrays()
PER_FRAME = ("Y", "x1", "H", "G", "X")
MATLAB_ORDER = (2, 3, 0, 1)  # (M, T, I, P)


def frames_last(arrays):
    return arrays | {name: np.moveaxis(arrays[name], 0, -1) for name in PER_FRAME}


def offered_options(path):
    with pytest.raises(InputError, match="Say which") as error:
        read_frames(path)
    return re.findall(r"axes=(\S+)", str(error.value))


def test_octave_sample_obeys_the_signal_model():
    frame = read_frames(shared_file("frame_octave.mat"))
    model = np.einsum(
        "imr,pr,rk,ik,kt->ipmt",
        frame.ris_to_bs[0][frame.selection],
        frame.phases,
        frame.user_to_ris[0],
        frame.codes,
        frame.symbols[0],
    )
    snr_db = 20 * np.log10(np.linalg.norm(model) / np.linalg.norm(frame.received[0] - model))
    assert snr_db == pytest.approx(20, abs=2)
    assert "read as Y (M, T, I, P)" in frame.reading


@pytest.mark.parametrize("order", list(permutations(range(4))))
def test_any_order_of_y(save, order):
    assert_holds(read_frames(save(CLEAN | {"Y": CLEAN["Y"].transpose(order)})), CLEAN)


@pytest.mark.parametrize("name", ["Theta", "C", "ports", "x1", "H", "G", "X"])
def test_transposed_matrix(save, name):
    clean = frame_arrays(R=2)
    assert_holds(read_frames(save(clean | {name: clean[name].T})), clean)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_any_order_of_selection_matrices(save, order):
    assert_holds(read_frames(save(with_matrices(CLEAN, order))), CLEAN)


@pytest.mark.parametrize("shape", [(3,), (3, 1), (1, 3)])
def test_row_or_column_reference(save, shape):
    assert_holds(read_frames(save(CLEAN | {"x1": CLEAN["x1"].reshape(shape)})), CLEAN)


@pytest.mark.parametrize("frames", [(), (2,)])
@pytest.mark.parametrize("axis", ["K", "M", "Nr", "I", "P", "T"])
def test_dropped_axes_of_length_one(save, axis, frames):
    clean = frame_arrays(frames, **{axis: 1})
    squeezed = {name: np.squeeze(value) for name, value in clean.items()}
    if frames and axis == "K":
        squeezed["x1"] = clean["x1"]  # a vector could be one value a frame, or R values for all
    assert_holds(read_frames(save(squeezed, "v7")), clean)


def test_documented_order_wins_and_the_option_overrides_it(save):
    clean = frame_arrays(T=9)
    swapped = clean | {"Y": clean["Y"].swapaxes(1, 3)}
    recording = read_frames(save(swapped))
    assert_holds(recording, swapped)
    assert "would fit too, with axes=ITMP" in recording.reading
    assert_holds(read_frames(save(swapped), axes="itmp"), clean)


def test_two_readings_are_named_with_the_option_that_decides(save):
    clean = frame_arrays(I=4)
    path = save(with_matrices(clean, (1, 2, 0)) | {"Y": clean["Y"].transpose(MATLAB_ORDER)})
    assert sorted(offered_options(path)) == ["ITMP", "MTIP"]
    assert_holds(read_frames(path, axes="MTIP"), clean)


def test_either_of_two_arrays_may_be_the_reordered_one(save):
    clean = without(frame_arrays(Nr=11), "H", "G", "X")
    path = save(clean | {"Theta": clean["Theta"].T})
    assert sorted(offered_options(path)) == ["IPMT+NrP", "ITMP+PNr"]
    assert_holds(read_frames(path, axes="IPMT+NrP"), clean)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("MTIP", "do not fit axes=MTIP"),
        ("MTI", "do not fit axes=MTI"),
        *((bad, "Cannot follow") for bad in ("MTK", "IPMMT", "7")),
    ],
)
def test_wrong_axes_option(save, axes, message):
    with pytest.raises(InputError, match=message):
        read_frames(save(CLEAN), axes=axes)


def test_shapes_that_fit_in_no_order(save):
    with pytest.raises(InputError, match=r"in any order.*Theta \(8, 7\) should be \(P, Nr\)"):
        read_frames(save(CLEAN | {"Theta": draw(8, 7)}))


@pytest.mark.parametrize(("arrange", "end"), [(dict, "first"), (frames_last, "last")])
def test_many_frames(save, arrange, end):
    clean = frame_arrays((2,))
    recording = read_frames(save(arrange(clean), "v7.3"))
    assert_holds(recording, clean)
    assert recording.frame_axis == end


def test_frames_share_a_reference_and_a_channel(save):
    clean = frame_arrays((2,)) | {"x1": CLEAN["x1"], "H": CLEAN["H"]}
    stored = clean | {"Y": clean["Y"].transpose(3, 4, 1, 2, 0)}
    assert_holds(read_frames(save(stored)), clean)


def test_one_reference_per_frame_is_not_mistaken_for_shared_columns(save):
    clean = frame_arrays((2,))
    path = save(frames_last(clean) | {"x1": clean["x1"][:, :, 0].T})
    assert sorted(offered_options(path)) == ["KF", "KR"]
    assert_holds(read_frames(path, axes="KF"), clean)


def test_non_finite_samples_pass_but_not_in_the_schedule(save):
    received = CLEAN["Y"].copy()
    received[0, 0, 0, :2] = np.nan, np.inf
    recording = read_frames(save(CLEAN | {"Y": received}, "v7"))
    assert np.array_equal(recording.received[0], received, equal_nan=True)
    with pytest.raises(InputError, match=r"C in .* NaN"):
        read_frames(save(CLEAN | {"C": CLEAN["C"] * np.nan}))


def test_truth_that_does_not_fit_is_reported_unless_it_was_named(save):
    path = save(CLEAN | {"X": draw(2, 13)})
    recording = read_frames(path)
    assert_holds(recording, without(CLEAN, "X"))
    assert "X (2, 13) is not used" in recording.reading
    with pytest.raises(InputError, match="do not fit"):
        read_frames(path, names={"X": "X"})


def test_angles_in_theta_are_pointed_out(save):
    assert "exp(1j*Theta)" in read_frames(save(CLEAN | {"Theta": np.angle(CLEAN["Theta"])})).reading


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("left_out", [(), ("H",)])
def test_ports_counted_from_zero_or_one(save, base, left_out):
    clean = without(CLEAN, *left_out)
    recording = read_frames(save(clean | {"ports": clean["ports"] + float(base)}))
    assert_holds(recording, clean)
    assert recording.num_ports == 6
    assert f"counted from {base}" in recording.reading


def test_ports_that_leave_the_base_open(save):
    clean = without(CLEAN, "H")
    path = save(clean | {"ports": clean["ports"] + 1})
    with pytest.raises(InputError, match="port_base=0 or port_base=1"):
        read_frames(path, num_ports=7)
    recording = read_frames(path, num_ports=7, port_base=1)
    assert_holds(recording, clean)
    assert recording.num_ports == 7


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        (CLEAN, {"port_base": 1}, "Give port_base=0"),
        (CLEAN, {"port_base": 2}, "must be 0"),
        (CLEAN, {"num_ports": 0}, "ports=0 must be"),
        (CLEAN, {"num_ports": 5}, "past the last of 5 ports"),
        (CLEAN | {"ports": CLEAN["ports"] + 0.5}, {}, "does not hold port indices"),
        (CLEAN | {"ports": CLEAN["ports"] * 1e12}, {}, "does not hold port indices"),
        (with_matrices(CLEAN), {"num_ports": 8}, "Give ports=6"),
        (without(CLEAN, "ports") | {"S": CLEAN["ports"]}, {}, r"names\.ports=S"),
        (without(CLEAN, "ports") | {"S": np.ones((5, 4, 6))}, {}, "single 1 in each row"),
        (without(CLEAN, "ports"), {}, "called S or ports"),
    ],
)
def test_bad_selection(save, arrays, options, message):
    with pytest.raises(InputError, match=message):
        read_frames(save(arrays), **options)


@pytest.mark.parametrize("ports", [CLEAN["ports"] + 1, 6, np.arange(6)])
def test_matrices_beside_a_variable_called_ports(save, ports):
    assert_holds(read_frames(save(with_matrices(CLEAN) | {"ports": ports})), CLEAN)


def test_matrices_and_indices_that_disagree(save):
    path = save(with_matrices(CLEAN) | {"ports": CLEAN["ports"][::-1]})
    with pytest.raises(InputError, match=r"names\.S=S or names\.ports=ports"):
        read_frames(path)
    assert_holds(read_frames(path, names={"S": "S"}), CLEAN)


@pytest.mark.parametrize("arrays", [CLEAN, with_matrices(CLEAN), with_matrices(CLEAN, (1, 2, 0))])
def test_schedule_alone(save, arrays):
    schedule = read_schedule(save(without(arrays, *PER_FRAME), "v7"))
    assert_schedule(schedule, CLEAN)
    assert schedule.num_ports == 6


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"Theta": "text"}, {}, r"schedule\.names\.Theta="),
        ({"ports": CLEAN["ports"] + 2}, {}, r"schedule\.port_base=1"),
        ({"C": draw(4, 5)}, {}, r"schedule\.axes=KI\+IM"),
        ({}, {"num_ports": 3}, r"system\.ports"),
    ],
)
def test_schedule_errors_name_their_own_options(save, change, options, message):
    with pytest.raises(InputError, match=message):
        read_schedule(save(CLEAN | change), **options)
