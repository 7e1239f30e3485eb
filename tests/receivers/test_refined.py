import numpy as np
import pytest
import torch

from ntfas_torch import BALSReceiver, Constellation, RefinedReceiver, score, simulate
from ntfas_torch.errors import AccuracyWarning
from ntfas_torch.model.constellation import NAMES
from ntfas_torch.receivers.genies import DataAidedEstimator

APSK = np.concatenate([0.5 * 1j ** np.arange(4), 1.75**0.5 * 1j ** (np.arange(4) + 0.5)])
LOPSIDED = np.array([1, -1, 1j, 0.5 + 0.5j]) / 0.875**0.5


def scores(schedule, frames, modulation="16psk"):
    """Of refined, bals and data_aided."""
    estimates = (
        RefinedReceiver(schedule, modulation)(frames.received, frames.reference),
        BALSReceiver(schedule)(frames.received, frames.reference),
        DataAidedEstimator(schedule)(frames.received, frames.symbols),
    )
    return [score(estimate, frames) for estimate in estimates]


@pytest.mark.parametrize("modulation", [*NAMES, APSK, LOPSIDED], ids=[*NAMES, "apsk", "lopsided"])
def test_it_reaches_the_data_aided_estimate(schedule, modulation):
    refined, _, aided = scores(
        schedule, simulate(schedule, 100, 15, modulation=modulation), modulation
    )
    assert refined.nmse_db < aided.nmse_db + 0.3


def test_its_gain_at_5_db(schedule):
    refined, bals, _ = scores(schedule, simulate(schedule, 1500, 5))
    assert refined.nmse_db < bals.nmse_db - 6.2
    assert refined.ber < bals.ber / 3


@pytest.mark.parametrize("modulation", ["bpsk", "16psk", "16qam", "64qam"])
@pytest.mark.parametrize("symbols", [10, 100])
def test_it_is_never_worse_than_bals(schedule, modulation, symbols):
    for snr_db in (-10, 0, 10, 20, 40):
        frames = simulate(schedule, 100, snr_db, symbols=symbols, modulation=modulation)
        refined, bals, _ = scores(schedule, frames, modulation)
        assert refined.nmse_db < bals.nmse_db + 0.2, snr_db


@pytest.mark.parametrize(("modulation", "snr_db"), [("16psk", 0), ("16psk", 5), ("16qam", -3)])
def test_likelihood_ratios_predict_their_own_errors(schedule, modulation, snr_db):
    frames = simulate(schedule, 1500, snr_db, modulation=modulation)
    llr = RefinedReceiver(schedule, modulation)(frames.received, frames.reference).llr[:, :, 1:]
    counted = ((llr > 0) != Constellation(modulation).bits(frames.labels[..., 1:])).double().mean()
    assert torch.sigmoid(-llr.abs()).mean() == pytest.approx(counted.item(), rel=0.25)


@pytest.mark.parametrize("error_deg", [0, 15])
def test_users_who_send_the_same_symbols_are_still_told_apart(schedule, error_deg):
    """Their codes differ, but a channel that is free in every row cannot be fitted to them."""
    options = {"modulation": "bpsk", "symbols": 10, "hardware": {"ris_error_deg": error_deg}}
    frames = simulate(schedule, 500, 50, **options)
    dependent = torch.linalg.matrix_rank(frames.symbols) < 4
    refined, bals, _ = scores(schedule, frames, "bpsk")
    assert dependent.sum() > 3
    assert refined.bit_errors.sum() == bals.bit_errors.sum() == 0
    assert (refined.nmse / bals.nmse)[dependent].mean() < 1.2


def test_a_doubtful_rotation_shows_in_the_likelihood_ratios(schedule):
    """A reference halfway between two BPSK rotations leaves every bit open."""
    frames = simulate(schedule, 1, 10, modulation="bpsk")
    receiver = RefinedReceiver(schedule, "bpsk")
    assert receiver(frames.received, frames.reference).llr.abs().min() > 30
    frames.received[..., 0] = 0
    with pytest.warns(AccuracyWarning):  # nothing is heard of the reference
        assert receiver(frames.received, frames.reference).llr.abs().max() < 1e-3


def test_a_reference_in_other_units_draws_a_warning(schedule):
    frames = simulate(schedule, 8, 10, modulation="4qam")
    with pytest.warns(AccuracyWarning, match="Scale the reference"):
        RefinedReceiver(schedule, "4-QAM")(frames.received, 2**0.5 * frames.reference)
