import math

import numpy as np
import pytest

from benchmarks import literal
from ntfas_torch import BALSReceiver, System, design_schedule, score, simulate
from ntfas_torch.bals import cache
from ntfas_torch.model.slot_schedule import PROTOCOLS, design_slot_schedule
from ntfas_torch.receivers.trilinear import TrilinearReceiver

pytestmark = pytest.mark.parametrize("protocol", PROTOCOLS)


def receive(slots, frames, snr_db, **options):
    received = frames.add_noise(frames.signal(slots), snr_db)
    return TrilinearReceiver(slots, **options)(received, frames.reference), received


@pytest.mark.parametrize("system", [System(2, 4, 2, 3, 3, 6, 5), System(1, 3, 3, 2, 2, 3, 4)])
@pytest.mark.parametrize("iterations", [1, 3])
def test_iterates_equal_the_literal_ones(protocol, system, iterations):
    ntfas = design_schedule(system)
    slots = design_slot_schedule(protocol, ntfas, system.symbols)
    frames = simulate(ntfas, 1, 10, symbols=system.symbols, precision="double")
    estimate, y = receive(slots, frames, 10, tolerance=0, max_iterations=iterations, restarts=0)

    g, x = (start.numpy() for start in TrilinearReceiver(slots).start(y, system.symbols))
    known = literal.selection_matrices(slots.selection, system.ports), slots.phases, slots.codes
    for _ in range(iterations):
        h, g, x = literal.trilinear_iteration(y[0].flatten(0, 1).numpy(), *known, g, x)
    alpha = frames.reference[0, :, 0].numpy() / x[:, 0]
    np.testing.assert_allclose(estimate.symbols[0], alpha[:, None] * x, atol=1e-9)
    np.testing.assert_allclose(estimate.cascade[0], literal.cascade(h, g / alpha), atol=1e-9)


def test_the_cache_changes_no_result(protocol, schedule, monkeypatch):
    frames = simulate(schedule, 7, 0, precision="double")
    slots, cascades = design_slot_schedule(protocol, schedule, 100), []
    for cached_frames in (3, 1):
        monkeypatch.setattr(cache, "_BYTES_PER_THREAD", cached_frames * frames.received[0].nbytes)
        cascades.append(receive(slots, frames, 0)[0].cascade)
    np.testing.assert_allclose(*cascades, atol=1e-9)


def test_overhead_and_energy_are_those_of_ntfas(protocol, schedule):
    slots = design_slot_schedule(protocol, schedule, 100)
    assert math.prod(slots.frame_shape) == math.prod(schedule.frame_shape)
    np.testing.assert_allclose(abs(slots.weights), 1)


@pytest.mark.parametrize(("precision", "limit_db"), [("single", -80), ("double", -100)])
def test_noise_free_frames_are_recovered(protocol, schedule, precision, limit_db):
    frames = simulate(schedule, 32, math.inf, precision=precision)
    estimate, _ = receive(design_slot_schedule(protocol, schedule, 100), frames, math.inf)
    assert score(estimate, frames).nmse_db < limit_db


def test_it_is_no_straw_man(protocol, schedule):
    frames = simulate(schedule, 200, 10)
    theirs, _ = receive(design_slot_schedule(protocol, schedule, 100), frames, 10)
    ours = BALSReceiver(schedule)(frames.received, frames.reference)
    assert score(theirs, frames).nmse_db == pytest.approx(score(ours, frames).nmse_db, abs=1.5)


def test_too_few_slots_are_refused(protocol):
    ntfas = design_schedule(System(ris_elements=40, blocks=3, slots=3))
    with pytest.raises(ValueError, match="cannot identify"):
        design_slot_schedule(protocol, ntfas, 100)
