"""Each effect against a loop over the symbols, or against a closed form."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0

from ntfas_torch import (
    BALSReceiver,
    Effect,
    Jakes,
    System,
    data_aided,
    design_schedule,
    evaluate,
    perfect_csi,
    score,
    simulate,
)
from ntfas_torch.io.frames import read_frames
from ntfas_torch.linalg import as_complex, khatri_rao
from ntfas_torch.model.slot_schedule import design_slot_schedule
from ntfas_torch.options.compose import compose, resolved
from ntfas_torch.options.scenario import build_scenario
from ntfas_torch.training.network import build_network
from ntfas_torch.training.objective import Objective
from ntfas_torch.training.plan import build_plan

SMALL = System(users=2, ports=3, rf_chains=2, ris_elements=3, blocks=3, slots=4, symbols=5)
EACH = [
    {"direct_db": 0},
    {"doppler": 0.2},
    {"hardware": {"ris_error_deg": 10, "ris_error_db": 1}},
    {"hardware": {"phase_noise_deg": 10}},
    {"hardware": {"adc_bits": 3}},
]


@given(st.sampled_from([None, -10, 5]), st.floats(0, 2), st.floats(0, 1), st.floats(0, 30))
def test_the_signal_is_the_models_symbol_by_symbol(direct_db, cfo, doppler, degrees):
    hardware = {"cfo": cfo, "ris_error_deg": degrees, "phase_noise_deg": degrees}
    options = {"direct_db": direct_db, "doppler": doppler, "precision": "double"}
    frames = simulate(SMALL, 1, math.inf, hardware=hardware, **options)
    # Without the offset, the truth holds the model's own G and D, with no turn in them.
    still = simulate(SMALL, 1, math.inf, hardware=hardware | {"cfo": 0}, **options)
    schedule, (blocks, slots, chains, length) = frames.schedule, frames.received.shape[1:]
    theta, eps = frames.surface(schedule)[0], frames.cfo[0] if cfo else torch.zeros(2)
    for i, p, m, t in itertools.product(*map(range, (blocks, slots, chains, length))):
        slot = i * slots + p
        tau = (slot * length + t) / (blocks * slots * length) - 1 / 2
        g = still.user_to_ris_by_slot[0, slot] if doppler else still.user_to_ris[0]
        channel = still.ris_to_bs[0] @ torch.diag(theta[slot]) @ g
        channel = channel if direct_db is None else channel + still.direct[0]
        sent = schedule.codes[i] * torch.exp(2j * math.pi * eps * tau) * frames.symbols[0, :, t]
        expected = (channel[schedule.selection[i, m]] * sent).sum()
        assert abs(frames.received[0, i, p, m, t] - expected) < 1e-12

    turn = torch.exp(2j * math.pi * eps * (1 / 2 - 1 / (blocks * slots)))
    torch.testing.assert_close(frames.user_to_ris, still.user_to_ris * turn)


@pytest.mark.parametrize("effect", EACH)
def test_switching_one_on_leaves_the_rest_as_it_was(schedule, effect):
    plain, changed = simulate(schedule, 3, 10), simulate(schedule, 3, 10, **effect)
    for name in ("ris_to_bs", "user_to_ris", "symbols", "noise"):
        assert torch.equal(getattr(plain, name), getattr(changed, name))
    assert (plain.received - changed.received).abs().max() > 0.05
    later = simulate(schedule, 2, 10, first_frame=1, **effect)
    torch.testing.assert_close(later.received, changed.received[1:])


@pytest.mark.parametrize("doppler", [0.1, 0.6, 3])
def test_a_moving_user_has_jakes_correlation(doppler):
    g = simulate(SMALL, 6000, 0, doppler=doppler).user_to_ris_by_slot.movedim(1, 0).flatten(1)
    lags = np.subtract.outer(np.arange(12), np.arange(12)) / 12
    np.testing.assert_allclose(3 * g @ g.mH / g.shape[1], j0(2 * np.pi * doppler * lags), atol=0.03)


def test_offsets_are_uniform_and_shared_by_a_users_antennas():
    channel = {"model": "geometric", "user_antennas": 2}
    cfo = simulate(System(symbols=4), 2000, 0, hardware={"cfo": 0.5}, channel=channel).cfo
    assert torch.equal(cfo[:, 0], cfo[:, 1])
    assert abs(np.corrcoef(cfo[:, 1], cfo[:, 2])[0, 1]) < 0.07
    assert 0.49 < cfo.abs().max() <= 0.5
    assert cfo.var() == pytest.approx(1 / 12, rel=0.05)


def test_a_direct_link_has_its_level_and_the_ports_covariance():
    channel = Jakes(aperture=0.5)
    d = simulate(SMALL, 8000, 0, direct_db=-10, channel=channel).direct.movedim(1, 0).flatten(1)
    np.testing.assert_allclose(
        10 * d @ d.mH / d.shape[1], channel.port_covariance(SMALL), atol=0.03
    )


def test_a_surfaces_error_is_fixed_and_adds_no_power():
    system = System(ris_elements=32, slots=64, symbols=4)
    hardware = {"ris_error_deg": 10, "ris_error_db": 1}
    first, later = (simulate(system, 2, 0, hardware=hardware, first_frame=n) for n in (0, 500))
    surface = first.surface(first.schedule)
    assert torch.equal(surface, later.surface(later.schedule))
    assert torch.equal(surface[0, :64], surface[0, 64:128])
    ratio = (surface[0, :64] / first.schedule.phases).numpy()
    np.testing.assert_allclose((abs(ratio) ** 2).mean(0), 1, atol=1e-5)
    assert np.angle(ratio, deg=True).std() == pytest.approx(10, rel=0.06)
    assert (20 * np.log10(abs(ratio))).std() == pytest.approx(1, rel=0.06)


def test_phase_noise_is_new_in_each_slot(schedule):
    frames = simulate(schedule, 100, 0, symbols=4, hardware={"phase_noise_deg": 10})
    ratio = (frames.surface(schedule) / schedule.phases.repeat(5, 1)).numpy()
    np.testing.assert_allclose(abs(ratio), 1, atol=1e-5)
    angles = np.angle(ratio, deg=True)
    assert angles.std() == pytest.approx(10, rel=0.02)
    assert abs(np.corrcoef(angles[:, :10].ravel(), angles[:, 10:20].ravel())[0, 1]) < 0.04


@pytest.mark.parametrize(
    ("bits", "distortion"), [(1, 1 - 2 / math.pi), (2, 0.1188), (3, 0.03744), (4, 0.01154)]
)
def test_the_quantiser_has_the_distortion_of_maxs_table(schedule, bits, distortion):
    plain = simulate(schedule, 10, -40).received  # so nearly Gaussian
    coarse = simulate(schedule, 10, -40, hardware={"adc_bits": bits}).received
    assert len(coarse[0].real.unique()) == 2**bits
    assert ((coarse - plain).norm() / plain.norm()) ** 2 == pytest.approx(distortion, rel=0.02)


def test_the_competitors_protocols_meet_the_same_effects(schedule):
    other = design_slot_schedule("npf", schedule, 100)
    plain, linked = (simulate(schedule, 200, math.inf, direct_db=level) for level in (None, 0))
    added = linked.signal(other) - plain.signal(other)
    assert (added.norm() / plain.signal(other).norm()) ** 2 == pytest.approx(1, rel=0.1)


def test_your_own_effect_acts_and_is_checked(schedule):
    class Weaker(Effect):
        def change_truth(self, truth, draws, system, channel):
            return replace(truth, user_to_ris=truth.user_to_ris / 2)

    class Wrong(Effect):
        def change_received(self, received, draws):
            return received[0]

    plain, own = (simulate(schedule, 2, math.inf, effects=each) for each in ([], [Weaker()]))
    torch.testing.assert_close(own.received, plain.received / 2)
    with pytest.raises(ValueError, match=r"Wrong must return Y .* \(2, 5, 10, 4, 100\)"):
        simulate(schedule, 2, 0, effects=[Wrong()])


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"doppler": -0.1}, "doppler"),
        ({"direct_db": "strong"}, "direct_db"),
        ({"hardware": {"cfo": math.nan}}, "hardware.cfo"),
        ({"hardware": {"adc_bits": 0}}, "hardware.adc_bits"),
        ({"hardware": {"adc_bits": 2.5}}, "hardware.adc_bits"),
        ({"hardware": {"phase_noise_deg": 400}}, "hardware.phase_noise_deg"),
        ({"hardware": {"cof": 1}}, "Did you mean .*hardware.cfo"),
    ],
)
def test_an_impossible_value_is_named(options, name):
    with pytest.raises(ValueError, match=name):
        simulate(SMALL, 1, 0, **options)


def test_a_systems_symbols_and_references_carry_through():
    schedule = design_schedule(System(symbols=20, references=4))
    frames, other = simulate(schedule, 2, 0), simulate(schedule, 2, 0, symbols=30, references=2)
    assert (frames.received.shape[-1], frames.reference.shape[-1]) == (20, 4)
    assert (other.received.shape[-1], other.reference.shape[-1]) == (30, 2)


FAULTY_SURFACE = {"hardware": {"ris_error_deg": 40, "ris_error_db": 2}}


def test_the_nmse_is_taken_against_h_times_the_projections_of_its_protocol(schedule):
    frames = simulate(schedule, 4, 60, symbols=20, **FAULTY_SURFACE)
    for protocol in schedule, design_slot_schedule("pf", schedule, 20):
        timeline = protocol.timeline(frames.ris_to_bs)
        nominal, true = timeline.patterns[timeline.pattern_of_slot], frames.surface(protocol)[0]
        projections = (true * nominal.conj()).mean(0)
        assert (projections.abs() < 1).all()
        torch.testing.assert_close(true.abs().square().mean(0), torch.ones(8))
        torch.testing.assert_close(frames.seen_ris_to_bs(protocol), frames.ris_to_bs * projections)
    assert score(perfect_csi(frames), frames).nmse.max() == 0
    assert score(data_aided(frames), frames).nmse_db < -70


def test_a_comparison_its_exported_frames_and_training_have_the_same_truth(tmp_path, monkeypatch):
    monkeypatch.setattr("ntfas_torch.results.plotting.figures.draw_results", lambda *_: None)
    system, export = System(symbols=20), {"frames": 4, "format": "npz"}
    options = {"receivers": ["fast", "data_aided"], "snr_db": 30, "frames": 4, "design": "none"}
    results = evaluate(system=system, export=export, output=tmp_path, **options, **FAULTY_SURFACE)
    frames = simulate(system, 4, 30, **FAULTY_SURFACE)
    estimate = BALSReceiver(frames.schedule, init="algebraic")(frames.received, frames.reference)
    expected = score(estimate, frames).nmse
    np.testing.assert_allclose(results.scores("fast", 30)["nmse"], expected, rtol=1e-3)
    assert results.rows[1]["nmse_db"] < -40

    stored = read_frames(tmp_path / "frames_snr30.npz")
    exported = khatri_rao(as_complex(stored.user_to_ris).mT, as_complex(stored.ris_to_bs))
    np.testing.assert_allclose(exported, frames.cascade, atol=1e-5)

    training = resolved(compose("train", system=system, device="cpu", **FAULTY_SURFACE)[0])
    plan = build_plan(training, build_scenario(training))
    truth = plan.scenario.truth(plan.scenario.draws(0, 4))
    examples = Objective(build_network(plan.model, plan.scenario), plan).drawn(truth, 30)
    torch.testing.assert_close(examples.cascade, frames.cascade)
