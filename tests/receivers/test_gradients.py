import math

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import gradcheck

from ntfas_torch import (
    BALSReceiver,
    Jakes,
    RecordedChannel,
    RefinedReceiver,
    Rician,
    Schedule,
    System,
    design_schedule,
    score,
    simulate,
)
from tests.outside import shared_file

NETWORKS = {
    "free": lambda schedule: BALSReceiver(schedule, init="free", layers=3, learnable=True),
    "algebraic": lambda s: BALSReceiver(s, init="algebraic", layers=3, learnable=True),
    "refined": lambda schedule: RefinedReceiver(schedule, layers=2, learnable=True),
}


def randomise(network, deviation=0.1):
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.normal_(0, deviation, generator=generator)
    return network


@pytest.mark.parametrize("kind", [BALSReceiver, RefinedReceiver])
@pytest.mark.parametrize("init", ["random", "algebraic"])
def test_gradcheck_of_samples_codes_and_phases(kind, init):
    designed = design_schedule(System(2, 3, 2, 2, 3, 3, 5))
    frames = simulate(designed, 1, 15, symbols=5, precision="double")

    def receive(received, phases, codes):
        schedule = Schedule(designed.selection, phases, codes)
        estimate = kind(schedule, init=init, layers=2)(received, frames.reference)
        return estimate.symbols, estimate.cascade

    inputs = [
        v.clone().requires_grad_() for v in (frames.received, designed.phases, designed.codes)
    ]
    torch.manual_seed(0)
    assert gradcheck(receive, inputs, atol=1e-4, fast_mode=True)


def test_gradcheck_with_fewer_slots_than_elements():
    schedule = design_schedule(System(3, 4, 3, 4, 4, 3, 6))
    frames = simulate(schedule, 1, 20, symbols=6, precision="double")
    receiver = BALSReceiver(schedule, init="algebraic", layers=2)
    torch.manual_seed(0)
    assert gradcheck(
        lambda received: receiver(received, frames.reference).cascade,
        frames.received.requires_grad_(),
        atol=1e-4,
        fast_mode=True,
    )


@pytest.mark.parametrize("name", NETWORKS)
def test_gradcheck_of_the_learned_values(schedule, name):
    network = randomise(NETWORKS[name](schedule).double())
    frames = simulate(schedule, 1, 5, precision="double")
    names, values = zip(*network.named_parameters(), strict=True)

    def receive(*values):
        weights = dict(zip(names, values, strict=True))
        return torch.func.functional_call(
            network, weights, (frames.received, frames.reference)
        ).cascade

    torch.manual_seed(0)
    assert gradcheck(receive, values, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("kind", [BALSReceiver, RefinedReceiver])
@pytest.mark.parametrize("init", ["random", "free", "algebraic"])
def test_untrained_layers_are_classical_iterations(schedule, kind, init):
    frames = simulate(schedule, 8, 0)
    learnable, classical = (
        kind(schedule, init=init, layers=4, learnable=flag)(frames.received, frames.reference)
        for flag in (True, False)
    )
    assert torch.equal(learnable.symbols, classical.symbols)
    assert torch.equal(learnable.cascade, classical.cascade)


def assert_finite_gradients(network, channel):
    for snr_db in (-20, 0, 40, math.inf):
        frames = simulate(network.schedule, 16, snr_db, channel=channel)
        received = frames.received.requires_grad_()
        loss = score(network(received, frames.reference), frames).nmse.add(1e-10).log().mean()
        gradients = torch.autograd.grad(loss, [received, *network.parameters()])
        assert all(gradient.isfinite().all() for gradient in gradients)
        assert snr_db != 0 or all(gradient.any() for gradient in gradients)


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("channel", [None, Rician(40)], ids=["rayleigh", "rank one"])
def test_gradients_are_finite_at_every_snr(schedule, name, channel):
    assert_finite_gradients(NETWORKS[name](schedule), channel)


@pytest.mark.parametrize("name", NETWORKS)
def test_gradients_are_finite_on_ray_traced_channels(schedule, name):
    stored = np.load(shared_file("factory60.npz"))
    assert_finite_gradients(NETWORKS[name](schedule), RecordedChannel(stored["H"], stored["G"]))


@pytest.mark.parametrize("name", NETWORKS)
def test_a_bad_frame_leaves_the_shared_gradients_finite(schedule, name):
    network, frames = NETWORKS[name](schedule), simulate(schedule, 3, 5)
    frames.received[0], frames.received[1] = torch.nan, 0
    score(network(frames.received, frames.reference), frames).nmse.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


@pytest.mark.parametrize("name", NETWORKS)
def test_extreme_weights_stay_stable(schedule, name):
    network, frames = randomise(NETWORKS[name](schedule), 1e3), simulate(schedule, 8, 10)
    assert network(frames.received, frames.reference).ok.all()


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("sizes", [{}, {"ports": 32}, {"ris_elements": 11}], ids=str)
def test_nothing_leaves_the_device(name, sizes, monkeypatch):
    """Fake tensors raise on mixed devices, on `.item()` and on boolean masks."""
    monkeypatch.setattr("ntfas_torch.bals.second_stage._PASSES_WITHOUT_SYNC", 2)
    system, channel = System(**sizes), Jakes()
    schedule = design_schedule(system, channel.port_covariance(system))
    network = NETWORKS[name](schedule)
    with FakeTensorMode(allow_non_fake_inputs=True):
        weights = {
            key: torch.zeros(value.shape, device="meta", requires_grad=True)
            for key, value in network.named_parameters()
        }
        frames = simulate(schedule, 3, 10, channel=channel, device="meta")
        estimate = torch.func.functional_call(network, weights, (frames.received, frames.reference))
        score(estimate, frames).nmse.sum().backward()
    assert {weight.grad.device.type for weight in weights.values()} == {"meta"}
