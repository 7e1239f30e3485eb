"""RIS phases for a direct link and for surfaces with few states."""

import itertools

import numpy as np
import pytest

from ntfas_torch import System, design_schedule
from ntfas_torch.errors import IdentifiabilityError, InputError
from ntfas_torch.model import sounding
from ntfas_torch.model.identifiability import check_identifiable
from ntfas_torch.model.ris_states import check_on_states, checked_states
from ntfas_torch.model.slot_schedule import PROTOCOLS, design_slot_schedule
from ntfas_torch.model.sounding import design_phases

LOSSY = np.array([0.85 * np.exp(0.6j), 0.1 * np.exp(-2.9j), 0.5 * np.exp(-1.2j), 0.95])


def error_gain(phases):
    return np.trace(np.linalg.inv(phases.conj().T @ phases)).real


def lacks_only_the_shared_factors(phases, ports, users):
    """From the literal Jacobian of H diag(Theta[p]) G + D in H, G and D."""
    rng, elements = np.random.default_rng(1), phases.shape[1]
    h, g = (rng.standard_normal((*s, 2)) @ [1, 1j] for s in ((ports, elements), (elements, users)))
    in_h = [np.kron(np.eye(ports), (row[:, None] * g).T) for row in phases]
    in_g = [np.kron(h * row, np.eye(users)) for row in phases]
    jacobian = np.block([[a, b, np.eye(ports * users)] for a, b in zip(in_h, in_g, strict=True)])
    return np.linalg.matrix_rank(jacobian, 1e-8) == jacobian.shape[1] - elements


@pytest.mark.parametrize("slots", [9, 10, 16])
def test_a_direct_link_costs_nothing_with_a_slot_to_spare(slots):
    phases = design_schedule(System(slots=slots), direct_link=True).phase_values
    with_ones = np.c_[np.ones(slots), phases]
    np.testing.assert_allclose(with_ones.conj().T @ with_ones, slots * np.eye(9), atol=1e-12)


@pytest.mark.parametrize("slots", [6, 8])
def test_with_fewer_slots_the_phases_are_nearly_a_tight_frame_beside_the_ones(slots):
    schedule = design_schedule(System(slots=slots), direct_link=True)
    check_identifiable(schedule, 100)
    phases = schedule.phase_values
    np.testing.assert_allclose(np.abs(phases), 1)
    energies = np.linalg.svd(phases - phases.mean(0), compute_uv=False)[:-1] ** 2
    np.testing.assert_allclose(energies, slots * 8 / (slots - 1), rtol=0.25)


def test_a_constant_element_is_refused_with_a_direct_link():
    with pytest.raises(IdentifiabilityError, match=r"direct link.*element 0.*every slot"):
        check_identifiable(design_schedule(System()).replace(direct_link=True), 100)


def test_two_elements_that_add_up_to_a_constant_are_refused_with_a_direct_link():
    phases = design_phases(10, 8, ris_states=[0, 1], direct_link=True)
    phases[:, 1] = 1 - phases[:, 0]
    schedule = design_schedule(System()).replace(phases=phases)
    check_identifiable(schedule, 100)
    with pytest.raises(IdentifiabilityError, match=r"direct link.*column of ones"):
        check_identifiable(schedule.replace(direct_link=True), 100)


def test_the_check_of_a_direct_link_agrees_with_the_literal_jacobian():
    rng, verdicts = np.random.default_rng(0), []
    base = design_schedule(System(users=2, ports=4, rf_chains=2))
    for _ in range(60):
        phases = rng.choice([-1, 1], (rng.integers(5, 8), rng.integers(2, 6)))
        if np.linalg.matrix_rank(phases) < 2:
            continue
        try:
            check_identifiable(base.replace(phases=phases, direct_link=True), 100)
            verdicts.append(True)
        except IdentifiabilityError:
            verdicts.append(False)
        assert verdicts[-1] == lacks_only_the_shared_factors(phases, 4, 2), phases
    assert 10 < sum(verdicts) < len(verdicts) - 10


@pytest.mark.parametrize("states", ["1bit", "3bit", LOSSY], ids=["1bit", "3bit", "lossy"])
@pytest.mark.parametrize(("slots", "direct_link"), [(10, False), (10, True), (6, True)])
def test_ntfas_keeps_to_the_states(states, slots, direct_link):
    schedule = design_schedule(System(slots=slots), direct_link=direct_link, ris_states=states)
    assert np.isin(schedule.phase_values, checked_states(states)).all()
    check_identifiable(schedule, 100)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_other_protocols_keep_to_the_states(protocol):
    ntfas = design_schedule(System(ris_elements=4), ris_states=LOSSY)
    assert np.isin(design_slot_schedule(protocol, ntfas, 100, LOSSY).phases, LOSSY).all()


@pytest.mark.parametrize("slots", [12, 40, 256])
def test_one_bit_is_orthogonal_where_a_hadamard_matrix_fits(slots):
    phases = design_phases(slots, slots - 1, direct_link=True, ris_states="1bit")
    with_ones = np.c_[np.ones(slots), phases]
    assert (with_ones.conj().T @ with_ones == slots * np.eye(slots)).all()


def test_the_search_finds_what_trying_every_matrix_finds():
    every = np.array(list(itertools.product(LOSSY, repeat=6))).reshape(-1, 3, 2)
    least = min(error_gain(each) for each in every if np.linalg.cond(each) < 100)
    assert error_gain(design_phases(3, 2, ris_states=LOSSY)) < 1.02 * least


@pytest.mark.parametrize("states", [checked_states("2bit"), LOSSY], ids=["2bit", "lossy"])
def test_rounding_does_not_change_the_choice(states):
    nudged = states * (1 + 1e-14 * np.random.default_rng(0).standard_normal(4))
    chosen = (design_phases(10, 8, ris_states=each) for each in (states, nudged))
    np.testing.assert_allclose(*chosen, atol=1e-12)


def test_a_change_to_the_result_does_not_reach_the_next_call():
    design_phases(4, 3, ris_states="1bit")[:] = 0
    assert design_phases(4, 3, ris_states="1bit").all()


def test_a_sweep_ends_where_no_single_entry_helps():
    phases = np.random.default_rng(0).choice(LOSSY, (1, 5, 3))
    while sounding._sweep(phases, 3, LOSSY, 1e-6):
        pass
    for slot, element, state in itertools.product(range(5), range(3), LOSSY):
        changed = phases[0].copy()
        changed[slot, element] = state
        assert error_gain(changed) > error_gain(phases[0]) * (1 - 1e-4)


def test_own_phases_must_lie_on_the_states():
    phases = design_phases(10, 8, ris_states=LOSSY).round(3)
    check_on_states(phases, LOSSY)
    phases[2, 5] = 1j
    with pytest.raises(InputError, match=r"1 of the 80 .* slot 2 and element 5"):
        check_on_states(phases, LOSSY)
