import numpy as np
import pytest
import torch

from ntfas_torch import Channel, RecordedChannel, System, simulate
from ntfas_torch.errors import InputError
from ntfas_torch.options.compose import compose, resolved
from ntfas_torch.options.scenario import build_scenario


class Tilted(Channel):
    def draw(self, draws, system):
        h = draws.normal("h", system.ports, system.ris_elements)
        g = draws.normal("g", system.ris_elements, system.users)
        return 3 * h, g / (3 * system.ris_elements**0.5)


@pytest.mark.parametrize("channel", ["rayleigh", "rician", "jakes", "geometric", Tilted()])
def test_all_frames_share_one_h_and_nothing_else_changes(channel):
    options = {"channel": channel, "direct_db": 0}
    plain = simulate(System(), 3, 10, **options)
    site = simulate(System(), 3, 10, site_seed=0, **options)
    later = simulate(
        System(users=2), 2, 0, site_seed=0, seed=5, first_frame=40, precision="double", **options
    )
    h = site.ris_to_bs[0]
    assert torch.equal(site.ris_to_bs, h.expand(3, -1, -1))
    assert torch.allclose(later.ris_to_bs.to(h.dtype), h, atol=1e-4)
    assert not torch.allclose(simulate(System(), 1, 10, site_seed=1, **options).ris_to_bs[0], h)
    for name in ("user_to_ris", "direct", "symbols", "noise"):
        assert torch.equal(getattr(site, name), getattr(plain, name))
    power = 9 if isinstance(channel, Tilted) else 1
    assert float(h.abs().square().mean()) == pytest.approx(power, rel=0.03)


def test_training_evaluation_and_simulate_meet_the_same_site():
    expected = simulate(System(), 1, 10, channel="geometric", site_seed=7).ris_to_bs
    for command, split in (("train", "train"), ("evaluate", "test")):
        options, _ = compose(command, channel="geometric", site_seed=7, seed=3, device="cpu")
        scenario = build_scenario(resolved(options))
        assert torch.equal(scenario.truth(scenario.draws(9, 1, split)).ris_to_bs, expected)
        assert (scenario.settings["site_seed"], scenario.settings["channel"]) == (7, "geometric")


def test_a_model_that_draws_from_numpy_still_has_one_site():
    class Careless(Channel):
        def draw(self, draws, system):
            h = np.random.randn(draws.count, 8, 8)  # noqa: NPY002
            return h, draws.normal("g", 8, 4) / 8**0.5

    first, second = (simulate(System(), 2, 10, channel=Careless(), site_seed=1) for _ in range(2))
    assert torch.equal(first.ris_to_bs, second.ris_to_bs)


def test_recorded_channels_and_bad_seeds_are_refused():
    recorded = RecordedChannel(np.ones((2, 8, 8)), np.ones((2, 8, 4)))
    with pytest.raises(InputError, match="bring their own H"):
        simulate(System(), 1, 10, channel=recorded, site_seed=1)
    with pytest.raises(InputError, match="site_seed"):
        simulate(System(), 1, 10, site_seed=-1)
