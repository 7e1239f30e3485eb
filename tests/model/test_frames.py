import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import literal
from ntfas_torch import Jakes, RecordedChannel, Rician, System, design_schedule, simulate
from ntfas_torch.model.draws import Draws


@given(
    st.integers(1, 4), st.integers(1, 3), st.integers(0, 3), st.integers(1, 5), st.integers(1, 4)
)
def test_the_signal_is_the_papers(users, chains, spare_ports, elements, slots):
    system = System(users, chains + spare_ports, chains, elements, 3, slots, 6)
    schedule = design_schedule(system)
    frames = simulate(schedule, 2, math.inf, symbols=6, precision="double")
    h, g, x = (v[1].numpy() for v in (frames.ris_to_bs, frames.user_to_ris, frames.symbols))
    selection = literal.selection_matrices(schedule.selection_values, system.ports)
    expected = literal.transmit(selection, schedule.phase_values, schedule.code_values, h, g, x)
    np.testing.assert_allclose(frames.received[1], expected, atol=1e-12)
    np.testing.assert_allclose(frames.cascade[1], literal.cascade(h, g), atol=1e-12)


@pytest.mark.parametrize("channel", [None, Rician(), Jakes(1.0)])
def test_the_snr_is_signal_power_over_noise_power(schedule, channel):
    clean, noisy = (
        simulate(schedule, 600, snr, symbols=8, channel=channel) for snr in (math.inf, 7)
    )
    noise = noisy.received - clean.received
    ratio = clean.received.abs().square().mean() / noise.abs().square().mean()
    assert 10 * ratio.log10() == pytest.approx(7, abs=0.15)


@given(st.integers(0, 40), st.integers(1, 20))
def test_a_frame_depends_on_its_index_and_not_on_its_batch(schedule, first, count):
    whole = simulate(schedule, 60, 5, symbols=4)
    part = simulate(schedule, count, 5, symbols=4, first_frame=first)
    for name in ("ris_to_bs", "user_to_ris", "labels", "noise"):
        assert torch.equal(getattr(part, name), getattr(whole, name)[first : first + count])


def test_seeds_and_splits_share_no_numbers():
    draws = [Draws(0, 0, 64), Draws(1, 0, 64), Draws(2**32, 0, 64), Draws(0, 0, 64, "train/0")]
    values = torch.cat([each.normal("noise", 3).flatten() for each in draws])
    assert len(np.unique(values.numpy())) == len(values)


def test_both_precisions_see_the_same_frames(schedule):
    single, double = (simulate(schedule, 3, 10, precision=name) for name in ("single", "double"))
    assert double.received.dtype == torch.complex128
    np.testing.assert_allclose(single.received, double.received, atol=1e-5)


def test_qam_references_are_corner_points(schedule):
    frames = simulate(schedule, 50, 10, symbols=5, references=2, modulation="16qam")
    np.testing.assert_allclose(frames.reference.abs().square(), 1.8, rtol=1e-5)


def test_jakes_ports_are_correlated_as_the_bessel_function():
    from scipy.special import j0

    h, _ = Jakes(2.0).draw(Draws(0, 0, 4000), System(ports=9))
    measured = (h[:, :1] * h.conj()).mean((0, 2))
    np.testing.assert_allclose(measured, j0(2 * np.pi * 2 * np.arange(9) / 8), atol=0.025)


def test_a_strong_line_of_sight_has_rank_one():
    h, _ = Rician(40).draw(Draws(0, 0, 20), System())
    values = torch.linalg.svdvals(h)
    assert (values[:, 1] < 0.02 * values[:, 0]).all()


@pytest.mark.parametrize(("normalise", "powers"), [("each", [1, 1]), ("set", [0.4, 1.6])])
def test_recorded_channels_are_scaled_and_keep_the_users_powers(normalise, powers):
    h = 1e-4 * np.array([1, 2])[:, None, None] * np.ones((2, 3, 5))
    channel = RecordedChannel(h, np.ones((2, 5, 2)) * [1e-6, 3e-6], normalise)
    np.testing.assert_allclose(np.mean(abs(channel.ris_to_bs) ** 2, (1, 2)), powers)
    np.testing.assert_allclose(np.sum(abs(channel.user_to_ris[0]) ** 2, 0), [0.2, 1.8])
