"""Errors against the truth, closed forms and bounds."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.special import erfc

from ntfas_torch import BALSReceiver, RefinedReceiver, System, design_schedule, score, simulate
from ntfas_torch.metrics.bounds import cascade_crb
from ntfas_torch.metrics.scores import count_errors
from ntfas_torch.receivers.genies import DataAidedEstimator, detect_with_perfect_csi

RECEIVERS = {
    "bals": BALSReceiver,
    "fast": lambda schedule: BALSReceiver(schedule, init="algebraic"),
    "refined": RefinedReceiver,
}


def nmse_db(receiver, frames):
    return score(receiver(frames.received, frames.reference), frames).nmse_db


@pytest.mark.parametrize("name", RECEIVERS)
@pytest.mark.parametrize("sizes", [{}, {"users": 8}, {"ris_elements": 16}], ids=str)
@pytest.mark.parametrize(("precision", "limit_db"), [("single", -80), ("double", -100)])
def test_noise_free_frames_are_recovered(name, sizes, precision, limit_db):
    schedule = design_schedule(System(**sizes))
    frames = simulate(schedule, 16, math.inf, precision=precision)
    estimate = RECEIVERS[name](schedule)(frames.received, frames.reference)
    assert score(estimate, frames).nmse_db < limit_db
    assert score(estimate, frames).ber == 0
    assert estimate.converged.all()


@pytest.mark.parametrize("name", RECEIVERS)
@pytest.mark.parametrize(("precision", "top_db"), [("single", 70), ("double", 120)])
def test_there_is_no_error_floor(schedule, name, precision, top_db):
    receiver = RECEIVERS[name](schedule)
    offsets = [
        nmse_db(receiver, simulate(schedule, 32, snr_db, precision=precision)) + snr_db
        for snr_db in range(20, top_db + 1, 10)
    ]
    assert np.ptp(offsets) < 0.5


def test_bals_and_data_aided_meet_their_bounds(schedule):
    frames = simulate(schedule, 600, 10)
    truth = frames.ris_to_bs, frames.user_to_ris, frames.symbols
    blind, known = (
        10 * (0.4 * cascade_crb(schedule, *truth, r)).mean().log10().item() for r in (1, 100)
    )
    assert nmse_db(BALSReceiver(schedule), frames) == pytest.approx(blind, abs=0.4)
    aided = DataAidedEstimator(schedule)(frames.received, frames.symbols)
    assert score(aided, frames).nmse_db == pytest.approx(known, abs=0.2)


@pytest.mark.parametrize("users", [4, 8])
@pytest.mark.parametrize("snr_db", [-5, 0, 10])
def test_fast_is_as_good_as_bals(users, snr_db):
    schedule = design_schedule(System(users=users))
    frames = simulate(schedule, 200, snr_db)
    fast, bals = (nmse_db(RECEIVERS[name](schedule), frames) for name in ("fast", "bals"))
    assert fast < bals + 0.2


def psk_error_rate(order, snr):
    """Craig's integral."""
    edge = np.sin(np.pi / order) ** 2
    return (
        quad_vec(lambda t: np.exp(-snr * edge / np.sin(t) ** 2), 0, np.pi - np.pi / order)[0]
        / np.pi
    )


def qam_error_rate(order, snr):
    return 1 - (1 - (1 - order**-0.5) * erfc(np.sqrt(1.5 * snr / (order - 1)))) ** 2


@pytest.mark.parametrize(
    ("modulation", "order", "snr_db", "closed_form"),
    [
        ("bpsk", 2, -14, psk_error_rate),
        ("qpsk", 4, -10, psk_error_rate),
        ("16psk", 16, 0, psk_error_rate),
        ("16qam", 16, -3, qam_error_rate),
        ("64qam", 64, 3, qam_error_rate),
    ],
)
def test_perfect_csi_errors_match_the_closed_form(schedule, modulation, order, snr_db, closed_form):
    frames = simulate(schedule, 400, snr_db, modulation=modulation)
    channels = frames.ris_to_bs, frames.user_to_ris
    _, errors = count_errors(detect_with_perfect_csi(schedule, frames.received, *channels), frames)
    mixing = schedule.mixing(*channels)
    gain = torch.linalg.inv(mixing.mH @ mixing).diagonal(dim1=1, dim2=2).real.double().numpy()
    expected = 99 * closed_form(order, 10 ** (snr_db / 10) / (4 * gain)).sum()
    assert errors.sum().item() == pytest.approx(expected, abs=4 * expected**0.5)


@pytest.mark.parametrize("snr_db", [-5, 10, 30])
def test_the_noise_estimate_is_unbiased(schedule, snr_db):
    frames = simulate(schedule, 32, snr_db)
    variance = BALSReceiver(schedule)(frames.received, frames.reference).noise_variance
    assert variance.mean() == pytest.approx(4 * 10 ** (-snr_db / 10), rel=0.01)


def test_more_references_average_their_noise(schedule):
    one, four = (
        nmse_db(BALSReceiver(schedule), simulate(schedule, 200, 15, references=r)) for r in (1, 4)
    )
    assert one - four > 3.5


def test_restarts_rescue_the_frames_that_stall_and_touch_no_other():
    schedule = design_schedule(System(3, 4, 2, 3, 4, 3))
    frames = simulate(schedule, 4000, 30, symbols=16)
    plain, restarted = (
        BALSReceiver(schedule, restarts=count)(frames.received, frames.reference)
        for count in (0, 4)
    )
    stalled = score(plain, frames).nmse > 0.1
    assert plain.converged[stalled].any()
    assert score(restarted, frames).nmse.max() < 0.1
    assert (plain.iterations != restarted.iterations)[~stalled].sum() <= 4
