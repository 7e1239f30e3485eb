import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from benchmarks import literal
from ntfas_torch import BALSReceiver, Schedule, System, design_schedule
from ntfas_torch.model.identifiability import check_identifiable


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"ports": 24}, "4 of the 24 ports are never sounded"),
        ({"ports": 20}, "sounded only once"),
        ({"users": 8, "ris_elements": 2}, "only 2 RIS elements"),
        ({"slots": 4, "ris_elements": 16}, r"128 equations for Nr\(N\+K-1\) = 176"),
        ({"slots": 1}, "PK >= Nr"),
    ],
)
def test_each_cause_is_named(sizes, cause):
    with pytest.raises(ValueError, match=cause):
        BALSReceiver(design_schedule(System(**sizes)))


def test_dft_codes_confuse_eight_users_and_designed_codes_do_not():
    designed = design_schedule(System(users=8))
    check_identifiable(designed, 100)
    np.testing.assert_allclose(abs(designed.code_values), 1)
    dft = np.fft.fft(np.eye(8))[:5]
    with pytest.raises(ValueError, match=r"Users 0 and 4 .* proportional codes"):
        BALSReceiver(Schedule(designed.selection, designed.phases, dft))


def jacobian_defect(schedule, symbols):
    """The null space of dY / d(H, G, X) at a random point, beyond the Nr + K free factors."""
    rng = np.random.default_rng(1)
    n, r, k = schedule.num_ports, schedule.ris_elements, schedule.users
    point = [literal.gaussian(rng, *shape) for shape in ((n, r), (r, k), (k, symbols))]
    fixed = literal.selection_matrices(schedule.selection_values, n)
    fixed = fixed, schedule.phase_values, schedule.code_values
    columns = [
        literal.transmit(*fixed, *point[:which], unit, *point[which + 1 :]).ravel()
        for which, factor in enumerate(point)
        for unit in np.eye(factor.size).reshape(-1, *factor.shape)
    ]
    return len(columns) - np.linalg.matrix_rank(np.array(columns), tol=1e-8) - r - k


@given(*(st.integers(1, most) for most in (4, 5, 4, 3, 4, 4)))
@example(2, 3, 2, 3, 3, 3)
def test_what_is_accepted_has_a_jacobian_of_full_rank(
    users, ports, elements, blocks, slots, length
):
    schedule = design_schedule(System(users, ports, min(ports, 2), elements, blocks, slots, length))
    try:
        check_identifiable(schedule, length)
    except ValueError:
        return
    assert jacobian_defect(schedule, length) == 0


def test_short_frames_are_checked_when_they_arrive(schedule):
    with pytest.raises(ValueError, match="symbols"):
        BALSReceiver(schedule)(torch.ones(5, 10, 4, 1), torch.ones(4, 1))


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        ([[1, 2], [3, 4]], "subtract 1"),
        ([[0, 0], [1, 2]], "twice"),
        ([[0, 1]], "one row per block"),
    ],
)
def test_schedule_refusals(selection, cause):
    with pytest.raises(ValueError, match=cause):
        Schedule(selection, np.ones((2, 2)), np.ones((2, 1)), num_ports=4)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"rf_chains": 9}, "cannot read 8 ports"),
        ({"users": 0}, "at least 1"),
        ({"users": 2.5}, "whole number"),
        ({"symbols": 10**6}, "the limit is"),
    ],
)
def test_impossible_sizes(sizes, cause):
    with pytest.raises(ValueError, match=cause):
        System(**sizes)
