"""Legal systems on which alternating least squares crawls or has local minima."""

import numpy as np
import pytest
import torch

from ntfas_torch import (
    BALSReceiver,
    Rayleigh,
    RefinedReceiver,
    Rician,
    Schedule,
    System,
    design_schedule,
    score,
    simulate,
)
from ntfas_torch.metrics.bounds import cascade_crb
from ntfas_torch.model.convergence import mixing_rates
from ntfas_torch.model.frames import noise_variance
from ntfas_torch.model.schedule import composite_channel
from ntfas_torch.model.slot_schedule import design_slot_schedule
from ntfas_torch.receivers.genies import DataAidedEstimator
from ntfas_torch.receivers.trilinear import TrilinearReceiver


class NearFar(Rayleigh):
    def draw(self, draws, system):
        h, g = super().draw(draws, system)
        return h, g * 1.8 * 10 ** (-7 / 20 * torch.arange(system.users))


def nmse_db(receiver, frames):
    return score(receiver(frames.received, frames.reference), frames).nmse_db


def bound_db(schedule, frames, snr_db, known=1):
    bound = cascade_crb(schedule, frames.ris_to_bs, frames.user_to_ris, frames.symbols, known)
    return 10 * np.log10(float(bound.mean()) * noise_variance(schedule.users, snr_db))


def alike_codes():
    designed = design_schedule(System())
    codes = np.exp(2j * np.pi * np.random.default_rng(0).random((5, 4)))
    return Schedule(designed.selection, designed.phases, codes)


SLOW = {
    "few revisits": lambda: design_schedule(System(ports=16)),
    "alike codes": alike_codes,
    "few elements": lambda: design_schedule(System(users=8, ris_elements=3)),
    "long frames": lambda: design_schedule(System(users=8, slots=40)),
}


@pytest.mark.parametrize("init", ["random", "algebraic"])
@pytest.mark.parametrize("name", SLOW)
def test_slow_convergence_is_not_taken_for_the_end(name, init):
    schedule = SLOW[name]()
    frames = simulate(schedule, 24, 15)
    converged = nmse_db(BALSReceiver(schedule, init=frames.symbols, layers=150), frames)
    assert nmse_db(BALSReceiver(schedule, init=init), frames) < converged + 0.35


@pytest.mark.parametrize("name", ["few revisits", "alike codes", "few elements"])
def test_bals_converges_at_the_predicted_rate(name):
    schedule = SLOW[name]()
    frames = simulate(schedule, 16, np.inf, symbols=400, precision="double")
    mixed = frames.symbols + 0.01 * frames.symbols.sum(1, keepdim=True)
    early, late = (
        score(
            BALSReceiver(schedule, init=mixed, layers=n)(frames.received, frames.reference), frames
        )
        for n in (50, 60)
    )
    seen = (late.nmse / early.nmse).numpy() ** (1 / 20)
    composite = composite_channel(frames.ris_to_bs, schedule.phases, frames.user_to_ris)
    predicted = mixing_rates(schedule.incidence, schedule.code_values, composite.numpy())
    np.testing.assert_allclose(seen, predicted, atol=0.03)
    assert np.median(seen) - 0.02 < schedule.convergence_rate < 1


def test_the_closed_form_start_is_exact_where_bals_would_crawl():
    schedule = design_schedule(System(users=8, ports=5, rf_chains=2, ris_elements=2))
    frames = simulate(schedule, 32, np.inf, precision="double")
    assert nmse_db(BALSReceiver(schedule, init="algebraic", layers=1), frames) < -100


def test_the_slower_competitor_runs_to_its_end(schedule):
    slots, frames = (
        design_slot_schedule("pf", schedule, 100),
        simulate(schedule, 40, 20, channel=Rician(20)),
    )
    received = frames.add_noise(frames.signal(slots), 20)
    default, tight = (
        score(TrilinearReceiver(slots, **options)(received, frames.reference), frames).nmse_db
        for options in ({}, {"tolerance": 1e-5})
    )
    assert default < tight + 0.3


def test_a_weak_user_is_not_lost(schedule):
    frames = simulate(schedule, 400, 5, channel=NearFar())
    bound = bound_db(schedule, frames, 5)
    assert nmse_db(BALSReceiver(schedule, restarts=0), frames) > bound + 3
    assert nmse_db(BALSReceiver(schedule), frames) < bound + 0.7


@pytest.mark.parametrize(("slots", "elements", "count"), [(4, 8, 300), (6, 16, 24), (10, 28, 12)])
def test_fewer_slots_than_elements_reach_the_bounds(slots, elements, count):
    schedule = design_schedule(System(slots=slots, ris_elements=elements))
    frames = simulate(schedule, count, 20)
    fast = nmse_db(BALSReceiver(schedule, init="algebraic"), frames)
    assert fast < bound_db(schedule, frames, 20) + 1
    aided = score(DataAidedEstimator(schedule)(frames.received, frames.symbols), frames).nmse_db
    assert max(aided, nmse_db(RefinedReceiver(schedule), frames)) < (
        bound_db(schedule, frames, 20, known=100) + 1
    )


@pytest.mark.parametrize(("slots", "elements"), [(5, 8), (7, 16), (10, 24)])
def test_the_fixed_passes_of_an_accelerator_suffice(slots, elements, monkeypatch):
    schedule = design_schedule(System(slots=slots, ris_elements=elements))
    frames, receiver = (
        simulate(schedule, 16, 30),
        BALSReceiver(schedule, init="algebraic", layers=4),
    )
    to_tolerance = nmse_db(receiver, frames)
    monkeypatch.setattr("ntfas_torch.bals.second_stage.is_readable", lambda _: False)
    assert nmse_db(receiver, frames) < to_tolerance + 0.3


def test_phases_that_were_trained_in_place_are_not_taken_for_orthogonal(schedule):
    phases = schedule.phases.clone().requires_grad_()
    trained = Schedule(schedule.selection, phases, schedule.codes)
    receiver = BALSReceiver(trained)
    with torch.no_grad():
        assert nmse_db(receiver, simulate(trained, 16, 30)) < -43
        phases *= torch.as_tensor(np.exp(0.3j * np.random.default_rng(0).normal(size=(10, 8))))
        assert nmse_db(receiver, simulate(trained, 16, 30)) < -43
