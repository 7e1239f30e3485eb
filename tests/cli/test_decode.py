import math
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from ntfas_torch import Constellation, Jakes, System, design_schedule, simulate
from tests.cli.helpers import QUICK, rows
from tests.outside import shared_file


def save(schedule, frames, **changes):
    arrays = {"Y": frames.received, "x1": frames.reference, "ports": schedule.selection}
    np.savez("in.npz", **{**arrays, "Theta": schedule.phases, "C": schedule.codes, **changes})
    return "input=in.npz", "output=out.npz"


def test_a_frame_from_octave(run):
    printed = run("decode", f"input={shared_file('frame_octave.mat')}", "output=out.mat")
    assert "0 symbol errors in 117" in printed
    assert "Warning" not in printed
    assert float(printed.split("NMSE of the cascade: ")[1].split()[0]) <= -32
    assert scipy.io.loadmat("out.mat")["X_hat"].shape == (3, 40)


@pytest.mark.parametrize("receiver", ["bals", "fast", "refined", "unrolled", "unrolled_untrained"])
def test_every_receiver_gives_the_bits(run, schedule, receiver):
    frames = simulate(schedule, 3, 20)
    files = save(schedule, frames, Y=1e-9 * frames.received)
    printed = run("decode", *files, f"receiver={receiver}", "modulation=16-PSK")
    assert "Warning" not in printed
    assert float(printed.split("Estimated SNR: ")[1].split()[0]) == pytest.approx(20, abs=2)
    with np.load("out.npz") as out:
        np.testing.assert_array_equal(out["bits"], Constellation("16psk").bits(frames.labels))
        np.testing.assert_allclose(1e9 * out["cascade_hat"], frames.cascade, atol=0.1)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_exported_frames_decode_to_the_runs_own_errors(run, suffix):
    run("evaluate", *QUICK, "export.frames=24", f"export.format={suffix}", "output=out")
    printed = run("decode", f"input=out/frames_snr0.{suffix}", f"output=estimates.{suffix}")
    row = rows("out")[0]
    assert f"({row['bit_errors']} of {row['bits']} bits)" in printed
    assert f"NMSE of the cascade: {float(row['nmse_db']):.2f} dB" in printed


@pytest.mark.parametrize("snr_db", [-5, 10, 60, math.inf])
def test_a_model_that_fits_draws_no_warning(run, schedule, snr_db):
    files = save(schedule, simulate(schedule, 40, snr_db))
    assert "Warning" not in run("decode", *files, "modulation=16psk")


@pytest.mark.parametrize("fault", ["codes", "ports", "interferer", "noise"])
def test_a_model_that_does_not_fit_draws_one(run, schedule, fault):
    frames, other = simulate(schedule, 2, 15), simulate(schedule, 2, 15, seed=1)
    changes = {
        "codes": {"C": schedule.codes.conj_physical()},
        "ports": {"ports": schedule.selection[[0, 1, 3, 2, 4]]},
        "interferer": {"Y": frames.received + 0.3 * other.received},
        "noise": {"Y": frames.noise.view(frames.received.shape)},
    }
    assert "does not fit" in run("decode", *save(schedule, frames, **changes[fault]))


@pytest.mark.parametrize(
    ("sent", "snr_db", "typed"), [("16qam", 25, "qpsk"), ("16psk", 10, "8psk")]
)
def test_the_wrong_modulation_draws_a_warning(run, schedule, sent, snr_db, typed):
    files = save(schedule, simulate(schedule, 2, snr_db, modulation=sent))
    assert f"far from the points of {typed}" in run("decode", *files, f"modulation={typed}")


def test_unconverged_frames_are_named(run, schedule):
    files = save(schedule, simulate(schedule, 2, 10))
    assert "did not converge" in run(
        "decode", *files, "receiver=bals", "catalog.bals.max_iterations=2"
    )


def test_a_users_network_does_not_run_in_training_mode(run, schedule):
    Path("net.py").write_text(
        "import torch, ntfas_torch\n"
        "class Net(ntfas_torch.BALSReceiver):\n"
        "    def forward(self, received, reference):\n"
        "        return super().forward(received, -reference if self.training else reference)\n"
    )
    frames = simulate(schedule, 2, 20)
    files = save(schedule, frames, X=frames.symbols)
    printed = run("decode", *files, "+catalog.net._target_=net.py:Net", "receiver=net")
    assert ": 0 symbol errors" in printed


def test_a_bad_frame_is_named_and_the_others_are_decoded(run, schedule):
    frames = simulate(schedule, 3, 20)
    frames.received[1, 0] = math.nan
    assert "1 of 3 frames (1, from 0) failed" in run("decode", *save(schedule, frames))
    assert np.load("out.npz")["ok"].tolist() == [True, False, True]


def test_unsounded_ports_need_an_aperture(run):
    system, channel = System(ports=32), Jakes(1.5)
    schedule = design_schedule(system, channel.port_covariance(system))
    frames = simulate(schedule, 2, 25, channel=channel)
    files = *save(schedule, frames), "ports=32", "port_base=0"
    assert "aperture=" in run("decode", *files, status=2)
    run("decode", *files, "aperture=1.5")
    np.testing.assert_allclose(np.load("out.npz")["cascade_hat"], frames.cascade, atol=0.1)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("receiver=refined", "needs the modulation"),
        ("receiver=perfect_csi", "needs the truth"),
        ("output=in.npz", "exists"),
        ("output=out.csv", ".mat"),
        ("input=absent.mat", "absent.mat"),
        ("names.Y=rx", "Theta"),
    ],
)
def test_refusals_write_nothing(run, schedule, option, cause):
    files = save(schedule, simulate(schedule, 1, 20))
    before = Path("in.npz").read_bytes()
    assert cause in run("decode", *files, option, status=2)
    assert [path.read_bytes() for path in Path().iterdir()] == [before]
