import numpy as np
import pytest
import torch

from ntfas_torch import (
    BALSReceiver,
    Jakes,
    RefinedReceiver,
    System,
    design_link,
    design_schedule,
    score,
    simulate,
    spectral_efficiency,
)
from ntfas_torch.errors import AccuracyWarning
from ntfas_torch.model.covariance import sample_covariance
from ntfas_torch.model.draws import Draws

SYSTEM = System(ports=64)


def dense(channel, system=SYSTEM):
    return design_schedule(system, channel.port_covariance(system))


def test_all_64_ports_are_estimated_and_improve_the_link():
    schedule = dense(Jakes(2))
    frames = simulate(schedule, 200, 10, channel=Jakes(2))
    estimate = RefinedReceiver(schedule)(frames.received, frames.reference)
    assert score(estimate, frames).nmse_db < -31.5

    def rate(ports):
        link = design_link(
            estimate.ris_to_bs[:, ports], estimate.user_to_ris, 4, 10, method="ascent"
        )
        return spectral_efficiency(frames.ris_to_bs[:, ports], frames.user_to_ris, link, 10).mean()

    assert rate(np.arange(64)) > rate(schedule.sounded_ports) + 0.1


@pytest.mark.parametrize("channel", [Jakes(2), Jakes([0.4, 0.4])], ids=["line", "plane"])
@pytest.mark.parametrize("init", ["random", "algebraic"])
def test_bals_loses_little_by_not_sounding(channel, init):
    schedule = dense(channel)
    frames = simulate(schedule, 100, 10, channel=channel)
    estimate = BALSReceiver(schedule, init=init)(frames.received, frames.reference)
    assert score(estimate, frames).nmse_db < -24


def test_a_learned_complex_covariance_serves():
    class Tilted(Jakes):
        def draw(self, draws, system):
            h, g = super().draw(draws, system)
            return h * torch.exp(0.3j * torch.arange(system.ports))[:, None], g

    history, _ = Tilted().draw(Draws(0, 0, 50, "train"), SYSTEM)
    schedule = design_schedule(SYSTEM, sample_covariance(history.numpy().astype(complex)))
    frames = simulate(schedule, 50, 10, channel=Tilted())
    assert score(RefinedReceiver(schedule)(frames.received, frames.reference), frames).nmse_db < -31


def test_uncorrelated_ports_are_refused():
    with pytest.raises(ValueError, match="no correlation"):
        BALSReceiver(design_schedule(SYSTEM, np.eye(64)))


def test_too_wide_an_aperture_is_announced_with_its_floor():
    schedule = dense(Jakes(6))
    with pytest.warns(AccuracyWarning, match="aperture is too wide") as caught:
        receiver = BALSReceiver(schedule)
    floor = float(str(caught[0].message).split("about ")[1].split()[0])
    frames = simulate(schedule, 100, 40, channel=Jakes(6))
    estimate = receiver(frames.received, frames.reference)
    assert score(estimate, frames).nmse_db == pytest.approx(floor, abs=1)
