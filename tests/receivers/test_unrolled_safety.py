"""The shipped network on channels that it was not trained for, and the warning of few layers."""

import warnings

import pytest
import torch

from ntfas_torch import (
    AccuracyWarning,
    BALSReceiver,
    Geometric,
    Rician,
    System,
    load_receiver,
    score,
    simulate,
)
from ntfas_torch.receivers.checkpoint import shipped_checkpoint


@torch.no_grad()
def nmse_db(receiver, frames):
    return score(receiver(frames.received, frames.reference), frames).nmse_db


def line_of_sight(snr_db, frames=96):
    return simulate(
        System(users=8), frames, snr_db, channel=Rician(k_factor_db=20), modulation="qpsk"
    )


@pytest.mark.parametrize("snr_db", [-5, 20, 40])
@pytest.mark.parametrize("users", [4, 8])
@pytest.mark.parametrize("channel", [Rician(k_factor_db=20), Geometric()], ids=["rician", "paths"])
def test_the_shipped_network_is_within_1_db_of_fast(channel, users, snr_db):
    frames = simulate(System(users=users), 48, snr_db, channel=channel, modulation="qpsk")
    shipped = load_receiver(shipped_checkpoint(users, "algebraic"))
    fast = BALSReceiver(frames.schedule, init="algebraic")
    assert nmse_db(shipped, frames) < nmse_db(fast, frames) + 1


def test_a_start_that_leaves_users_mixed_draws_a_warning():
    frames = line_of_sight(40)
    with pytest.warns(AccuracyWarning, match="layers=4 stopped"):
        assert nmse_db(BALSReceiver(frames.schedule, init="algebraic", layers=4), frames) > -35


def test_too_few_layers_from_a_random_start_draw_a_warning(schedule):
    with pytest.warns(AccuracyWarning, match="layers=2 stopped"):
        nmse_db(BALSReceiver(schedule, layers=2), simulate(schedule, 8, 20))


@pytest.mark.parametrize("snr_db", [-10, 10, 40, 200])
@pytest.mark.parametrize("symbols", [6, 100])
def test_enough_layers_draw_no_warning(symbols, snr_db):
    frames = simulate(System(symbols=symbols), 100, snr_db)
    with warnings.catch_warnings(action="error"):
        nmse_db(load_receiver(shipped_checkpoint(4, "algebraic")), frames)
