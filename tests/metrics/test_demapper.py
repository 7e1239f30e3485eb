"""The demapper's ratios against those that the true channels and SNR give."""

import pytest
import torch

from ntfas_torch import System, simulate
from ntfas_torch.solvers.turbo.soft_bits import demap


def exact(frames, snr_db):
    """The least-squares symbols under the true A, and their ratios by the definition."""
    inverse = torch.linalg.pinv(frames.mixing(frames.schedule))
    symbols = inverse @ frames.received.flatten(1, 3) * frames.ramp(frames.schedule).conj()
    variance = 4 * 10 ** (-snr_db / 10) * inverse.abs().square().sum(-1)
    distances = (symbols[..., None] - torch.as_tensor(frames.constellation.points)).abs()
    scores = -distances.square() / variance[..., None, None]
    ones = torch.as_tensor(frames.constellation.bit_table.T == 1)
    ratios = [scores[..., one].logsumexp(-1) - scores[..., ~one].logsumexp(-1) for one in ones]
    return symbols, torch.stack(ratios, -1).float()


@pytest.mark.parametrize(
    ("snr_db", "options"),
    [
        (-10, {"modulation": "qpsk"}),
        (-5, {"modulation": "16qam"}),
        (-5, {"direct_db": 0, "doppler": 0.1, "hardware": {"cfo": 0.5}}),
    ],
)
def test_the_ratios_are_nearly_those_of_the_true_noise(snr_db, options):
    frames = simulate(System(), 16, snr_db, seed=100, **options)
    symbols, expected = exact(frames, snr_db)
    llr = demap(frames.received, symbols, frames.constellation)
    unsaturated = expected.abs() < 25
    llr, expected = llr[unsaturated], expected[unsaturated]
    assert (llr - expected).norm() < 0.06 * expected.norm()


def test_the_scale_of_y_and_a_failed_frame_change_nothing_else():
    frames = simulate(System(), 3, -5, seed=100)
    symbols, _ = exact(frames, -5)
    plain = demap(frames.received, symbols, frames.constellation)
    received = 1e-25 * frames.received
    received[0], symbols[0] = torch.nan, 0
    llr = demap(received, symbols, frames.constellation)
    assert not llr[0].any()
    torch.testing.assert_close(llr[1:], plain[1:], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("symbols", [4, 100])
def test_without_noise_every_bit_is_certain(symbols):
    frames = simulate(System(symbols=symbols), 4, torch.inf, seed=100)
    llr = demap(frames.received, frames.symbols, frames.constellation)
    assert (llr * (2 * frames.constellation.bits(frames.labels) - 1)).min() > 30
