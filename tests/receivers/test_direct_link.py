"""Phi[p] = H diag(Theta[p]) G + D."""

import math

import numpy as np
import pytest
import torch

from ntfas_torch import (
    BALSReceiver,
    Jakes,
    RefinedReceiver,
    System,
    design_schedule,
    score,
    simulate,
)
from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.second_stage import separate
from ntfas_torch.bals.starts import seeded_normal
from ntfas_torch.metrics.scores import nmse

RECEIVERS = {
    "bals": BALSReceiver,
    "fast": lambda schedule: BALSReceiver(schedule, init="algebraic"),
    "unrolled": lambda s: BALSReceiver(s, init="algebraic", layers=2, learnable=True),
    "refined": RefinedReceiver,
}


@pytest.fixture(scope="module")
def schedules():
    designed = design_schedule(System(), direct_link=True)
    lopsided = np.exp(4j * np.random.default_rng(0).random((14, 8)))
    return {"orthogonal": designed, "lopsided": designed.replace(phases=lopsided)}


@pytest.mark.parametrize("name", RECEIVERS)
@pytest.mark.parametrize("phases", ["orthogonal", "lopsided"])
def test_noise_free_frames_are_recovered_at_any_scale(schedules, name, phases):
    schedule = schedules[phases]
    frames = simulate(schedule, 6, math.inf, direct_db=0, precision="double")
    estimate = RECEIVERS[name](schedule)(1e-9 * frames.received, frames.reference)
    assert nmse(1e9 * estimate.direct, frames.direct).max() < 1e-12
    assert nmse(1e9 * estimate.cascade, frames.cascade).max() < 1e-12


@pytest.mark.parametrize("phases", ["orthogonal", "lopsided"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_fit_is_a_stationary_point_of_least_squares(schedules, phases, weighted):
    schedule = schedules[phases]
    frames = simulate(schedule, 2, 10, direct_db=0, precision="double")
    updates = LeastSquares(schedule, frames.received)

    def model(h, g, d):
        return torch.einsum("bnr,pr,brk->bknp", h, updates.phases, g) + d.mT[..., None]

    noisy = model(frames.ris_to_bs, frames.user_to_ris, frames.direct)
    noisy = noisy + 0.1 * seeded_normal(1, noisy, *noisy.shape)
    fit = separate(noisy, updates, weighted=weighted)
    factors = [each.requires_grad_() for each in (fit.ris_to_bs, fit.user_to_ris, fit.direct)]
    weights = updates.port_energy[:, None] if weighted else 1
    (weights * (noisy - model(*factors)).abs().square()).sum().backward()
    assert max(each.grad.abs().max() for each in factors) < 0.02  # it is above 1 at the truth


def test_the_link_costs_refined_nothing(schedule, schedules):
    def nmse_db(own, **options):
        frames = simulate(own, 100, 10, **options)
        return score(RefinedReceiver(own)(frames.received, frames.reference), frames).nmse_db

    assert nmse_db(schedules["orthogonal"], direct_db=0) < nmse_db(schedule) + 0.2


@pytest.mark.parametrize("direct_db", [-20, 0])
def test_it_is_extended_to_unsounded_ports(direct_db):
    system, channel = System(ports=48), Jakes(aperture=2)
    schedule = design_schedule(system, channel.port_covariance(system), direct_link=True)
    frames = simulate(schedule, 32, 10, channel=channel, direct_db=direct_db)
    estimate = RefinedReceiver(schedule)(frames.received, frames.reference)
    # Least squares at a port with two visits leaves noise / (2 P T).
    assert (estimate.direct - frames.direct).abs().square().mean() < 0.4 / (2 * 10 * 100)
    assert score(estimate, frames).nmse_db < -32.5


def test_gradients_reach_phases_under_training(schedules):
    schedule = schedules["orthogonal"]
    phases = (schedule.phases + 0.1).requires_grad_()
    moved = schedule.with_weights(phases, schedule.codes)
    frames = simulate(schedule, 4, 0, direct_db=0, precision="double")
    estimate = RECEIVERS["unrolled"](schedule)(
        frames.signal(moved), frames.reference, schedule=moved
    )
    assert nmse(estimate.direct, frames.direct).max() < 1e-12
    estimate.direct.real.sum().backward()
    assert phases.grad.isfinite().all()


def test_there_is_none_without_the_option(schedule):
    frames = simulate(schedule, 1, 10)
    assert BALSReceiver(schedule)(frames.received, frames.reference).direct is None
