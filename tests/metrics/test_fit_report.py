from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from ntfas_torch.analysis.diagnosis import fit_statistics

from ntfas_torch import BALSReceiver, System, design_schedule, simulate
from ntfas_torch.errors import InputError
from ntfas_torch.metrics.fit_report import check_fit
from ntfas_torch.receivers.estimate import Estimate

FRAMES = 12
WITH_DIRECT = design_schedule(System(), direct_link=True)


def decoded(schedule, frames, received=None):
    received = frames.received if received is None else received
    receiver = BALSReceiver(schedule, init="algebraic", max_iterations=30)
    return check_fit(receiver(received, frames.reference), received, schedule)


def true_estimate(frames, **fields):
    ok = torch.ones(len(frames.symbols), dtype=torch.bool)
    return Estimate(frames.symbols, frames.ris_to_bs, frames.user_to_ris, ok, ok, ok, **fields)


@pytest.mark.parametrize("snr_db", [-5, 10, 40])
def test_ideal_frames_fit_and_give_their_snr(schedule, snr_db):
    frames = simulate(schedule, FRAMES, snr_db)
    fit = decoded(schedule, frames)
    assert fit.fits.all()
    assert not (fit.points_to_direct_link | fit.points_to_drift).any()
    assert fit.misfit.mean() == pytest.approx(1, abs=0.05)
    power = frames.signal(schedule).abs().square().mean((1, 2, 3, 4))
    np.testing.assert_allclose(fit.snr_db, snr_db + 10 * (power / 4).log10(), atol=0.3)


@pytest.mark.parametrize(
    ("effects", "direct", "drift"),
    [
        ({"direct_db": -20}, True, False),
        ({"direct_db": 10}, True, False),
        ({"hardware": {"cfo": 0.1}}, False, True),
        ({"hardware": {"cfo": 1}}, False, True),
        ({"doppler": 0.1}, False, True),
        ({"direct_db": 0, "doppler": 0.1}, True, True),
        ({"hardware": {"phase_noise_deg": 10}}, False, False),
        ({"hardware": {"ris_error_deg": 15}}, False, False),
    ],
)
def test_a_misfit_points_to_its_cause(effects, direct, drift):
    schedule = WITH_DIRECT.replace(direct_link=False)
    fit = decoded(schedule, simulate(schedule, FRAMES, 20, **effects))
    assert fit.is_misfit.all()
    for blamed, present in ((fit.points_to_direct_link, direct), (fit.points_to_drift, drift)):
        assert blamed.sum() >= 0.9 * FRAMES if present else not blamed.any()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: y.transpose(1, 2).reshape(y.shape),
        lambda y: y.transpose(2, 3).reshape(y.shape),
        lambda y: y.flip(1),
        lambda y: y.roll(2, 1),
        lambda y: y.conj(),
    ],
    ids=["I and P swapped", "P and M swapped", "blocks reversed", "blocks late", "conjugate"],
)
def test_frames_that_were_read_wrongly_point_to_nothing(schedule, spoil):
    frames = simulate(schedule, FRAMES, 20)
    fit = decoded(schedule, frames, spoil(frames.received))
    assert fit.is_misfit.all()
    assert not (fit.points_to_direct_link | fit.points_to_drift).any()


@pytest.mark.parametrize("users", [4, 8])
def test_a_receivers_rounding_is_no_misfit_of_frames_without_noise(users):
    frames = simulate(System(users), 100, np.inf)
    estimate = BALSReceiver(frames.schedule)(frames.received, frames.reference)
    assert check_fit(estimate, frames.received, frames.schedule).fits.all()


def test_an_estimated_direct_link_is_no_misfit():
    frames = simulate(WITH_DIRECT, FRAMES, 20, direct_db=0)
    estimate = true_estimate(frames, direct=frames.direct)
    assert check_fit(estimate, frames.received, WITH_DIRECT).fits.all()
    assert not check_fit(true_estimate(frames), frames.received, WITH_DIRECT).fits.any()


def test_the_last_slot_of_a_moving_user_is_no_misfit(schedule):
    frames = simulate(schedule, FRAMES, 40, doppler=0.2, hardware={"cfo": 1})
    fit = check_fit(true_estimate(frames, cfo=frames.cfo), frames.received, schedule)
    assert fit.fits.all()
    assert fit.misfit.isnan().all()
    assert fit.residual.max() < 3e-4


def test_an_interferer_colours_the_residual_by_its_largest_singular_value(schedule):
    frames = simulate(schedule, FRAMES, 10, precision="double")
    torch.manual_seed(0)
    gains, sent = (torch.randn(FRAMES, *s, dtype=torch.complex128) for s in ((200, 1), (1, 100)))
    samples = frames.received.flatten(1, 3) + 0.3 * gains * sent
    fit = decoded(schedule, frames, samples.view_as(frames.received))
    assert fit.is_coloured.all()

    mixing = frames.mixing(schedule)
    symbols = torch.linalg.pinv(mixing) @ samples
    noise = samples - samples @ torch.linalg.pinv(symbols) @ symbols
    variance = noise.abs().square().sum((1, 2)) / (196 * 96)
    expected = torch.linalg.svdvals(noise)[:, 0] ** 2 / variance / (200**0.5 + 10) ** 2
    colour = fit_statistics(samples, mixing, frames.symbols, schedule).colour
    torch.testing.assert_close(colour, expected)


def test_noise_and_failed_frames_do_not_fit_and_spoil_no_other(schedule):
    frames = simulate(schedule, 4, 10)
    received = frames.received.clone()
    received[0], received[1, 0, 0, 0, 0] = 0, torch.nan
    received[2] = frames.noise[2].view_as(received[2])
    fit = decoded(schedule, frames, received)
    assert fit.fits.tolist() == [False, False, False, True]
    assert fit.is_faint.tolist() == [False, False, True, False]


def test_any_batch_axes_and_numpy_serve(schedule):
    frames = simulate(schedule, 6, 20, doppler=0.1)
    flat = check_fit(true_estimate(frames), frames.received, schedule)
    for shaped in (lambda x: x.unflatten(0, (2, 3)), lambda x: x[4], lambda x: x[:0]):
        names = "symbols", "ris_to_bs", "user_to_ris"
        own = SimpleNamespace(**{name: shaped(getattr(frames, name)).numpy() for name in names})
        fit = check_fit(own, shaped(frames.received).numpy(), schedule)
        torch.testing.assert_close(tuple(fit), tuple(map(shaped, flat)))


def test_too_few_symbols_raise_no_alarm(schedule):
    fit = decoded(schedule, simulate(schedule, 3, 10, symbols=4))
    assert fit.snr_db.isnan().all()
    assert fit.fits.all()


def test_what_does_not_belong_together_is_refused(schedule):
    frames = simulate(schedule, 2, 10)
    estimate = true_estimate(frames)
    with pytest.raises(InputError, match="I, P, M, T"):
        check_fit(estimate, frames.received.transpose(1, 2), schedule)
    with pytest.raises(InputError, match=r"\.symbols of shape \(2, 4, 100\)"):
        check_fit(replace(estimate, symbols=frames.symbols[:1]), frames.received, schedule)
