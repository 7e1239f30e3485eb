"""Channels with a user's port covariance, and the warning where a covariance does not fit."""

import warnings

import numpy as np
import pytest
from scipy.linalg import block_diag

from ntfas_torch import Correlated, Jakes, System, design_schedule, simulate
from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.model.covariance import jakes_covariance
from tests.cli.helpers import offers, rows

DENSE = System(ports=40, symbols=8)
BLOCKS = block_diag(*[0.9 + 0.1 * np.eye(size) for size in (2, 3, 1)])
TURNS = np.exp(1j * np.arange(6))


@pytest.mark.parametrize(
    ("channel", "expected"),
    [
        ({"model": "correlated", "blocks": [2, 3, 1], "correlation": 0.9}, BLOCKS),
        (
            Correlated(5 * BLOCKS * np.outer(TURNS, TURNS.conj())),
            BLOCKS * np.outer(TURNS, 1 / TURNS),
        ),
    ],
)
def test_h_and_the_direct_link_have_the_covariance(channel, expected):
    frames = simulate(System(symbols=2), 2000, 0, channel=channel, direct_db=0)
    for link in frames.ris_to_bs, frames.direct:
        columns = link.movedim(1, 0).flatten(1)
        np.testing.assert_allclose(columns @ columns.mH / columns.shape[1], expected, atol=0.04)


def test_a_covariance_that_does_not_fit_is_announced_with_a_fix_that_works(tmp_path, run):
    np.savez(tmp_path / "line.npz", R=jakes_covariance(40, 2))
    options = "system.ports=40", f"covariance.path={tmp_path / 'line.npz'}", "receivers=[fast]"
    options += "snr_db=20", "frames=16", "design=none", "system.symbols=20", "workers=1"
    options += ("export.frames=4",)
    printed = run("evaluate", *options, f"output={tmp_path / 'a'}")
    assert "does not fit the channel" in printed
    assert float(rows(tmp_path / "a")[0]["nmse_db"]) > -1
    ((fix, _),) = offers(printed)
    assert "does not fit" not in run("evaluate", *options, *fix, f"output={tmp_path / 'b'}")
    assert float(rows(tmp_path / "b")[0]["nmse_db"]) < -28

    decode = "decode", f"input={tmp_path / 'b' / 'frames_snr20.mat'}"
    assert "may not fit" in run(*decode, "aperture=0.7", f"output={tmp_path / 'wrong.mat'}")
    assert "may not fit" not in run(*decode, "aperture=2", f"output={tmp_path / 'right.mat'}")


@pytest.mark.parametrize(
    ("channel", "fits"),
    [
        (Jakes(2), True),
        (Jakes(1), True),  # a smoother channel is predicted just as well
        ({"model": "geometric", "aperture": 2}, True),
        (Jakes(4), False),
        ("rician", False),
    ],
)
def test_only_a_channel_that_the_extension_misses_draws_the_warning(channel, fits):
    schedule = design_schedule(DENSE, jakes_covariance(40, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        simulate(schedule, 1, 10, channel=channel)
    assert any("does not fit" in str(each.message) for each in caught) != fits


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "needs the covariance"),
        ({"blocks": [4, 4], "path": "r.npz"}, "Give one"),
        ({"blocks": [4, 0]}, "channel.blocks"),
        ({"blocks": [4, 4], "correlation": 1.5}, "channel.correlation"),
        ({"blocks": [4, 4]}, "40 ports need"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        simulate(DENSE, 1, 10, channel={"model": "correlated", **options})
