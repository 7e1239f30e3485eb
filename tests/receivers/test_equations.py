"""The structured updates against the paper's printed equations, and against TensorLy."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

from benchmarks import literal
from ntfas_torch import BALSReceiver, Schedule, System, design_schedule, simulate
from ntfas_torch.bals.algorithm import algorithm_1
from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.second_stage import separate

SYSTEMS = {
    "default": System(symbols=12),
    "K=1": System(1, 4, 2, 3, 3, 4, 5),
    "M=1": System(2, 2, 1, 3, 5, 4, 6),
    "M=N": System(3, 3, 3, 4, 3, 5, 7),
    "P<Nr": System(3, 6, 3, 6, 5, 5, 8),
}


def irregular_schedule(system, rng):
    """Shuffled ports, and phases and codes with no structure and no common modulus."""
    ports = rng.permutation(system.ports)[design_schedule(system).selection_values]
    phases = literal.gaussian(rng, system.slots, system.ris_elements)
    return Schedule(ports, phases, literal.gaussian(rng, system.blocks, system.users))


def assert_same_iterates(system, seed):
    rng = np.random.default_rng(seed)
    schedule = irregular_schedule(system, rng)
    frames = simulate(schedule, 1, 10, symbols=system.symbols, seed=seed, precision="double")
    y, reference = frames.received[0].numpy(), frames.reference[0].numpy()
    start = literal.gaussian(rng, system.users, system.symbols)
    selection = literal.selection_matrices(schedule.selection_values, system.ports)
    for layers in (1, 2, 5):
        phi, x, _ = literal.first_stage(y, selection, schedule.code_values, start, layers)
        receiver, seen = BALSReceiver(schedule, init=start, layers=layers), []
        receiver.first_stage.register_forward_hook(lambda _, __, out, to=seen: to.append(out))
        estimate = receiver(y, reference)
        np.testing.assert_allclose(seen[0].channel[0].flatten(0, 1).T, phi, atol=1e-9)
        np.testing.assert_allclose(seen[0].symbols[0], x, atol=1e-9)
        scaled = literal.correct_scale(phi, x, reference[:, 0])[1]
        np.testing.assert_allclose(estimate.symbols, scaled, atol=1e-9)
        assert estimate.iterations == layers


@pytest.mark.parametrize("name", SYSTEMS)
def test_iterates_equal_the_papers_in_the_corner_cases(name):
    assert_same_iterates(SYSTEMS[name], 0)


@given(
    st.integers(1, 4), st.integers(1, 3), st.integers(0, 2), st.integers(0, 2), st.integers(0, 99)
)
def test_iterates_equal_the_papers_at_random_sizes(users, chains, spare_ports, spare, seed):
    ports, elements = chains + spare_ports, users + spare
    blocks = 2 * ports // chains + 2
    assert_same_iterates(System(users, ports, chains, elements, blocks, elements + 1, 7), seed)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_whole_receiver_equals_algorithm_1(name):
    system, rng = SYSTEMS[name], np.random.default_rng(0)
    schedule = design_schedule(system)
    frames = simulate(schedule, 1, 25, symbols=system.symbols, precision="double")
    y, reference = frames.received[0].numpy(), frames.reference[0].numpy()
    start = literal.gaussian(rng, system.users, system.symbols)
    selection = literal.selection_matrices(schedule.selection_values, system.ports)
    phi, x, _ = literal.first_stage(y, selection, schedule.code_values, start, 60)
    phi, _ = literal.correct_scale(phi, x, reference[:, 0])
    factors = literal.second_stage(phi, schedule.phase_values, frames.user_to_ris[0].numpy(), 1e-14)
    estimate = BALSReceiver(schedule, init=start, layers=60)(y, reference)
    np.testing.assert_allclose(estimate.cascade, literal.cascade(*factors), atol=2e-3)


@pytest.mark.parametrize(("slots", "elements"), [(10, 8), (10, 12)])
@pytest.mark.parametrize("orthogonal", [True, False])
def test_stage_2_agrees_with_tensorly(slots, elements, orthogonal):
    system, rng = System(slots=slots, ris_elements=elements), np.random.default_rng(0)
    schedule = design_schedule(system) if orthogonal else irregular_schedule(system, rng)
    theta = schedule.phase_values
    h, g = literal.gaussian(rng, 8, elements), literal.gaussian(rng, elements, 4)
    phi = np.einsum("pr,nr,rk->pnk", theta, h, g) + 0.05 * literal.gaussian(rng, slots, 8, 4)
    start = CPTensor((np.ones(elements), [theta, h, g.T]))
    _, (_, their_h, their_g) = parafac(phi, elements, 2000, init=start, fixed_modes=[0], tol=None)

    channel = torch.tensor(phi.T.copy())[None]
    ours = separate(channel, LeastSquares(schedule, channel))
    cascade = literal.cascade(ours.ris_to_bs[0].numpy(), ours.user_to_ris[0].numpy())
    np.testing.assert_allclose(cascade, literal.cascade(their_h, their_g.T), atol=2e-3)


def test_the_manual_shows_the_algorithm_that_runs():
    page = (Path(__file__).parents[2] / "docs/algorithm.md").read_text("utf-8")
    assert inspect.getsource(algorithm_1) in page
