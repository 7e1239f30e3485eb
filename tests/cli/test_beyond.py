"""Effects and codes through the commands."""

import sys

import numpy as np
import pytest

from ntfas_torch import load_results
from ntfas_torch.coding import ldpc
from tests.cli.helpers import column, offers, rows

FEW = "frames=12", "snr_db=15", "design=none"
EXPORT = "evaluate", *FEW, "export.frames=12", "export.format=npz", "output=sent"
DECODE = "decode", "input=sent/frames_snr15.npz"


@pytest.fixture
def _ldpc():
    pytest.importorskip("sionna")


@pytest.mark.parametrize(
    ("effect", "joins"),
    [("doppler=0.1", True), ("hardware.cfo=0.2", True), ("hardware.adc_bits=4", False)],
)
def test_tracking_joins_only_for_what_it_handles_and_the_others_own_up(run, effect, joins):
    printed = run("evaluate", *FEW, effect, "default_receivers=[fast,crb,data_aided]", "output=out")
    ignores = {row["receiver"]: row["ignores"] for row in rows("out")}
    name = effect.partition("=")[0]
    assert ignores == {"fast": name, "crb": name, "data_aided": ""} | (
        {"tracking": ""} if joins else {}
    )
    assert f"The model of fast, crb does not hold under {name}" in printed


def test_tracking_is_never_told_the_simulated_size(run):
    printed = run("evaluate", *FEW, "hardware.cfo=2", "receivers=[tracking]")
    assert "hardware.cfo=2 is beyond tracking's max_cfo=1" in printed


def test_a_schedule_that_hides_a_direct_link_is_refused_with_the_mend(run):
    options = "evaluate", *FEW, "direct_db=0", "system.slots=8", "receivers=[data_aided]"
    np.savez(
        "dft.npz",
        Theta=np.fft.fft(np.eye(8)),
        C=np.eye(4) + 1,
        ports=np.arange(16).reshape(4, 4) % 8,
    )
    printed = run(*options, "schedule.path=dft.npz", status=2)
    assert "direct link" in printed
    run(*options, "schedule.path=dft.npz", *offers(printed)[0][0], "output=out")
    assert float(column("out", "nmse_db")[0]) < -33


@pytest.mark.parametrize(
    ("effects", "word"),
    [
        (["hardware.cfo=0.5"], "receiver=tracking"),
        (["doppler=0.2"], "receiver=tracking"),
        (["direct_db=0"], "direct_link=true"),
    ],
)
def test_decoding_offers_the_model_that_fits(run, effects, word):
    run(*EXPORT, *effects, "receivers=[perfect_csi]")
    blind = *DECODE, "direct_link=false", "output=first.npz"
    fix = offers(run(*blind))[0][0]
    assert word in fix
    printed = run(*blind, *fix)
    assert "Warning" not in printed
    assert " 0 symbol errors" in printed
    written = np.load("first_2.npz")
    assert ("cfo_hat" if "tracking" in word else "D_hat") in written


@pytest.mark.usefixtures("_ldpc")
@pytest.mark.parametrize("receiver", ["fast", "turbo"])
def test_exported_bits_come_back(run, receiver):
    run(*EXPORT, "code=ldpc", "receivers=[perfect_csi]")
    printed = run(*DECODE, f"receiver={receiver}", "code=ldpc", "modulation=16psk", "output=o.npz")
    assert "0 word errors in 48" in printed
    sent = np.load("sent/frames_snr15.npz")["bits"]
    np.testing.assert_array_equal(np.load("o.npz")["information_bits"], sent)


@pytest.mark.usefixtures("_ldpc")
def test_the_goodput_charges_for_repetition_and_references(run):
    run("evaluate", "experiment=coded", *FEW, "output=out")
    goodput = {row["receiver"]: row["goodput"] for row in load_results("out").rows}
    assert goodput["bals"] == goodput["turbo"] == pytest.approx(4 * 99 * 4 / 2 / 5000)
    assert goodput["pilots_few"] == pytest.approx(4 * 96 * 4 / 2 / 5000)


@pytest.mark.usefixtures("_ldpc")
def test_shards_and_a_resumed_run_give_the_unbroken_word_counts(run):
    coded = "evaluate", "code=ldpc", "receivers=[bals,turbo]", *FEW, "snr_db=-6"
    run(*coded, "output=whole")
    run(*coded, "-m", "shards=2", "shard=0,1", "batch_size=5", "output=shards")
    run("report", "shards", "--output", "merged")
    run(*coded, "output=cut")
    np.save("cut/scores/case0_snr0.npy", np.load("cut/scores/case0_snr0.npy")[:5])
    run(*coded, "output=cut")
    for name in ("word_errors", "information_bit_errors"):
        assert column("whole", name) == column("merged", name) == column("cut", name)
    assert "0" not in column("whole", "word_errors")


@pytest.mark.usefixtures("_ldpc")
@pytest.mark.parametrize("option", ["code_rate=0.99", "code_rate=0.1", "system.symbols=5"])
def test_what_the_code_cannot_serve_is_refused_with_a_line_that_works(run, option):
    coded = "evaluate", *FEW, "code=ldpc", "receivers=[perfect_csi]", option
    run(*coded, *offers(run(*coded, status=2))[0][0], "output=out")
    assert column("out", "word_errors") == ["0"]


def test_without_sionna_the_message_gives_the_install_line(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    monkeypatch.setattr(ldpc, "_import_sionna", ldpc._import_sionna.__wrapped__)  # not the cached
    printed = run("evaluate", "code=ldpc", "system.symbols=77", status=2)
    assert "pip install sionna-no-rt" in printed


def test_turbo_needs_a_code(run):
    assert offers(run("evaluate", "receivers=[turbo]", status=2))[0][0] == ["code=ldpc"]
