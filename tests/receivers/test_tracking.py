import math

import pytest
import torch

from ntfas_torch import (
    AccuracyWarning,
    BALSReceiver,
    Geometric,
    RefinedReceiver,
    Rician,
    System,
    TrackingReceiver,
    data_aided,
    design_schedule,
    perfect_csi,
    score,
    simulate,
)

ALL_THREE = {"direct_db": 0, "doppler": 0.1, "hardware": {"cfo": 0.5}}


def tracked(frames, modulation="16psk", **limits):
    return TrackingReceiver(frames.schedule, modulation, **limits)(
        frames.received, frames.reference
    )


@pytest.mark.parametrize(
    ("effects", "most_db"),
    [
        ({}, -32.3),
        ({"hardware": {"cfo": 1}}, -32),
        ({"doppler": 0.05}, -29.2),
        ({"doppler": 0.2}, -27),
        (ALL_THREE, -28.5),
    ],
)
def test_its_accuracy_at_10_db(effects, most_db):
    frames = simulate(System(), 200, 10, seed=7, **effects)
    estimate = tracked(frames)
    errors = score(estimate, frames)
    assert errors.nmse_db < most_db
    assert errors.ber < 1e-4
    assert estimate.converged.float().mean() > 0.98


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "8psk", "16qam", "64qam"])
def test_it_comes_near_the_genie_for_any_modulation(modulation):
    frames = simulate(System(), 40, 15, modulation=modulation, **ALL_THREE)
    estimate = tracked(frames, modulation)
    assert score(estimate, frames).nmse_db < score(data_aided(frames), frames).nmse_db + 1
    assert (estimate.cfo - frames.cfo).abs().max() < 0.03
    assert (estimate.direct - frames.direct).norm() < 0.06 * frames.direct.norm()
    sent = frames.constellation.bits(frames.labels)
    assert ((estimate.llr > 0) != sent).float().mean() < 1e-3


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_offsets_are_recovered_at_any_scale(scale):
    frames = simulate(System(), 4, 40, hardware={"cfo": 1}, precision="double")
    estimate = TrackingReceiver(frames.schedule)(scale * frames.received, frames.reference)
    torch.testing.assert_close(estimate.cfo, frames.cfo, atol=3e-4, rtol=0)
    torch.testing.assert_close(estimate.symbols, frames.symbols, atol=0.01, rtol=0)
    torch.testing.assert_close(estimate.cascade / scale, frames.cascade, atol=2e-3, rtol=0)


def test_its_floor_without_noise_is_the_documented_one():
    frames = simulate(System(), 16, math.inf, **ALL_THREE)
    assert score(tracked(frames), frames).nmse_db < -65


@pytest.mark.parametrize("effects", [{"hardware": {"cfo": 2}}, {"doppler": 1}])
def test_frames_beyond_its_limits_are_flagged(effects):
    frames = simulate(System(), 60, 10, **effects)
    estimate = tracked(frames)
    lost = score(estimate, frames).nmse > 0.1
    assert lost.sum() > 10
    assert estimate.converged[lost].float().mean() <= 0.1


@pytest.mark.parametrize(
    ("system", "snr_db", "options"),
    [
        (System(users=8), -5, {"modulation": "qpsk", "channel": Rician(10), "doppler": 0.05}),
        (System(users=8, symbols=10), 0, {"modulation": "16qam", "doppler": 0.1}),
        (System(symbols=6), 20, {"modulation": "bpsk"}),
    ],
)
def test_it_is_no_worse_than_refined_where_y_hardly_has_rank_k(system, snr_db, options):
    frames = simulate(system, 24, snr_db, seed=3, **options)
    refined = RefinedReceiver(frames.schedule, options["modulation"])
    simpler = score(refined(frames.received, frames.reference), frames)
    errors = score(tracked(frames, options["modulation"]), frames)
    assert errors.ber <= 1.05 * simpler.ber
    assert errors.nmse_db < simpler.nmse_db + 0.5


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (System(), {"channel": Geometric(), "hardware": {"phase_noise_deg": 10}}),
        (System(users=8, symbols=10), {"hardware": {"ris_states": "1bit"}}),
    ],
)
def test_users_that_stand_still_are_not_taken_to_move(system, options):
    frames = simulate(system, 16, 30, modulation="qpsk", seed=3, **options)
    refined = RefinedReceiver(frames.schedule, "qpsk")(frames.received, frames.reference)
    assert score(tracked(frames, "qpsk"), frames).nmse_db < score(refined, frames).nmse_db + 1.3


def test_wrong_first_decisions_leave_no_floor():
    effects = {"doppler": 0.1, "hardware": {"cfo": 0.5}}
    frames = simulate(System(symbols=20), 100, 40, modulation="64qam", seed=3, **effects)
    estimate = tracked(frames, "64qam")
    assert score(estimate, frames).nmse_db < score(data_aided(frames), frames).nmse_db + 1
    assert estimate.converged.all()


def test_dependent_rows_of_x_are_told_apart_by_the_codes():
    effects = {"doppler": 0.1, "hardware": {"cfo": 0.5}}
    frames = simulate(System(symbols=6), 60, 20, modulation="bpsk", seed=3, **effects)
    assert (torch.linalg.matrix_rank(frames.symbols) < 4).sum() >= 5
    assert score(data_aided(frames), frames).nmse.max() < 0.02
    estimate = tracked(frames, "bpsk")
    lost = score(estimate, frames).nmse > 0.05
    assert lost.sum() <= 1
    assert not estimate.converged[lost].any()


def test_frames_that_no_start_can_reach_are_flagged():
    effects = {"doppler": 0.1, "hardware": {"cfo": 0.5}}
    frames = simulate(System(users=8, symbols=10), 12, 0, modulation="16qam", seed=3, **effects)
    estimate = tracked(frames, "16qam")
    lost = score(estimate, frames).nmse > 0.5
    assert lost.sum() >= 6
    assert not estimate.converged[lost].any()


def test_a_frame_that_takes_a_later_attempt_depends_on_no_other():
    effects = {"doppler": 0.1, "hardware": {"cfo": 0.5}, "precision": "double"}
    frames = simulate(System(symbols=20), 12, 40, modulation="64qam", seed=1, **effects)
    receiver = TrackingReceiver(frames.schedule, "64qam")
    together = receiver(frames.received, frames.reference)
    hardest = together.iterations.argmax()
    assert together.iterations[hardest] > 4 * together.iterations.median()
    alone = receiver(frames.received[hardest], frames.reference[hardest])
    torch.testing.assert_close(together.cascade[hardest], alone.cascade)


def test_a_frame_depends_on_no_other_and_a_bad_one_fails_alone():
    frames = simulate(System(), 6, 10, precision="double", **ALL_THREE)
    receiver = TrackingReceiver(frames.schedule)
    alone = receiver(frames.received[3], frames.reference[3])
    frames.received[1] = math.nan
    together = receiver(frames.received, frames.reference)
    assert together.ok.tolist() == [True, False, True, True, True, True]
    torch.testing.assert_close(together.cascade[3], alone.cascade)


def test_gradients_match_finite_differences():
    frames = simulate(System(users=2, symbols=30), 2, 20, precision="double", **ALL_THREE)
    receiver, direction = TrackingReceiver(frames.schedule), frames.noise.view_as(frames.received)

    def loss(step):
        estimate = receiver(frames.received + step * direction, frames.reference)
        return score(estimate, frames).nmse.sum() + (estimate.cfo - frames.cfo).square().sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(loss(step), step)
    assert slope == pytest.approx(float(loss(1e-6) - loss(-1e-6)) / 2e-6, rel=0.02)


def test_limits_are_checked(schedule):
    with pytest.raises(ValueError, match="max_cfo"):
        TrackingReceiver(schedule, max_cfo=-1)
    with pytest.warns(AccuracyWarning, match="resolves frequency offsets up to"):
        TrackingReceiver(schedule, max_cfo=3)


def test_the_genies_stay_true_under_every_effect():
    hardware = {"cfo": 3, "ris_error_deg": 20, "phase_noise_deg": 20}
    frames = simulate(System(), 8, 60, direct_db=10, doppler=0.3, hardware=hardware)
    assert score(data_aided(frames), frames).nmse_db < -60
    torch.testing.assert_close(perfect_csi(frames).symbols, frames.symbols, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "effect",
    [
        {"direct_db": 0},
        {"doppler": 0.2},
        {"hardware": {"cfo": 0.1}},
        {"hardware": {"ris_error_deg": 35}},
        {"hardware": {"phase_noise_deg": 30}},
    ],
)
def test_refined_does_not_trust_a_model_that_does_not_fit(effect):
    schedule = design_schedule(System())
    frames = simulate(schedule, 100, 15, **effect)
    fast, refined = (
        score(receiver(frames.received, frames.reference), frames).bit_errors.double()
        for receiver in (BALSReceiver(schedule, init="algebraic"), RefinedReceiver(schedule))
    )
    assert (refined - fast).mean() <= 1.96 * (refined - fast).std() / 10


def test_another_modulation_draws_a_warning(schedule):
    frames = simulate(schedule, 20, 20, modulation="16qam")
    for kind in RefinedReceiver, TrackingReceiver:
        with pytest.warns(AccuracyWarning, match="16psk"):
            kind(schedule)(frames.received, frames.reference)
