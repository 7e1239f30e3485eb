"""The outage and the net spectral efficiency, against closed forms and sums done by hand."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from ntfas_torch import (
    Channel,
    System,
    cramer_rao_bound,
    evaluate,
    load_results,
    orthogonal_pilots,
    simulate,
)
from ntfas_torch.metrics import intervals

ONE_LINK = System(users=1, ports=1, rf_chains=1, ris_elements=1, blocks=1, slots=1, symbols=2)
SHORT = {"system": System(symbols=20), "frames": 16, "workers": 1}


class OneFadingHop(Channel):
    def draw(self, draws, system):
        fading = draws.normal("fading", 1, 1)
        return fading, torch.ones_like(fading)


@pytest.mark.parametrize(
    ("channel", "cdf_of_gain"),
    [
        (OneFadingHop(), lambda x: 1 - np.exp(-x)),
        ("rayleigh", lambda x: 1 - 2 * np.sqrt(x) * special.k1(2 * np.sqrt(x))),  # two hops
    ],
)
def test_the_outage_of_one_rayleigh_link_has_its_closed_form(channel, cdf_of_gain):
    options = {"system": ONE_LINK, "receivers": ["perfect_csi"], "frames": 20000, "workers": 1}
    for row in evaluate(**options, channel=channel, snr_db=[0, 10, 20], outage_rate=2).rows:
        expected = cdf_of_gain((2**2 - 1) / 10 ** (row["snr_db"] / 10))
        deviation = np.sqrt(expected * (1 - expected) / 20000)
        assert row["outage"] == pytest.approx(expected, abs=3 * deviation)
        assert row["outage_high"] - row["outage_low"] == pytest.approx(3.92 * deviation, rel=0.1)


@given(st.integers(1, 300), st.floats(0, 1))
def test_a_proportion_has_scipys_exact_interval(frames, share):
    count = round(share * frames)
    expected = stats.binomtest(count, frames).proportion_ci(method="exact")
    assert intervals.proportion(np.arange(frames) < count)[1:] == pytest.approx(tuple(expected))


def test_the_net_rate_pays_for_the_frame_and_gains_its_error_free_users():
    receivers = ["fast", "tals_npf", "data_aided", "perfect_csi", "random_design", "crb"]
    results = evaluate(
        **SHORT, receivers=receivers, snr_db=6, coherence=4000, switch_time=2.5, per_user=True
    )

    def expected(name, overhead, has_bits=True):
        scores = results.scores(name)
        bits = (scores["user_bit_errors"] == 0).sum(1) * 19 * 4 if has_bits else 0
        return ((4000 - overhead) * scores["spectral_efficiency"] + bits) / 4000

    assert 0 < (results.scores("fast")["user_bit_errors"] == 0).mean() < 1
    for name, values in {
        "fast": expected("fast", 5 * 10 * 20 + 4 * 2.5),
        "data_aided": expected("data_aided", 5 * 10 * 20 + 4 * 2.5, has_bits=False),
        "perfect_csi": expected("perfect_csi", 0, has_bits=False),
        "random_design": expected("random_design", 0, has_bits=False),
    }.items():
        np.testing.assert_allclose(results.scores(name)["net_spectral_efficiency"], values, 1e-6)
    # This protocol changes its ports in nearly every one of the 50 slots.
    net = results.scores("tals_npf")["net_spectral_efficiency"]
    assert (expected("tals_npf", 1000 + 49 * 2.5) - 1e-5 < net).all()
    assert (net < expected("tals_npf", 1000 + 40 * 2.5)).all()
    assert results.rows[-1]["net_spectral_efficiency"] is None


def test_with_a_code_a_frame_that_fills_the_interval_delivers_its_goodput():
    pytest.importorskip("sionna")
    options = {"receivers": ["fast"], "snr_db": -3, "frames": 8, "workers": 1}
    (row,) = evaluate(**options, code="ldpc", coherence=5000).rows
    assert 0 < row["bler"] < 1
    assert row["net_spectral_efficiency"] == pytest.approx(row["goodput"])


def test_a_frame_longer_than_the_interval_delivers_nothing(run, tmp_path):
    options = "receivers=[fast,perfect_csi]", "snr_db=20", "frames=4", f"output={tmp_path}"
    printed = run("evaluate", *options, "coherence=5000", "switch_time=1")
    assert "The frame of fast takes 5004 channel uses" in printed
    fast, genie = load_results(tmp_path).rows
    assert fast["net_spectral_efficiency"] == fast["net_spectral_efficiency_high"] == 0
    assert genie["net_spectral_efficiency"] == genie["spectral_efficiency"]


def test_shards_merge_into_the_whole_run_and_other_targets_stay_apart(run, tmp_path):
    options = "receivers=[fast]", "snr_db=5", "frames=16", "system.symbols=20", "direct_db=0"
    options += "hardware.adc_bits=4", "outage_rate=9"
    run("evaluate", *options, "coherence=3000", f"output={tmp_path}/whole")
    for shard in 0, 1:
        own = "shards=2", f"shard={shard}", f"output={tmp_path}/parts/{shard}"
        run("evaluate", *options, "coherence=3e3", *own)
    (whole,), (merged,) = (load_results(tmp_path / name).rows for name in ("whole", "parts"))
    for name in "frames", "outage", "outage_high", "net_spectral_efficiency_low":
        assert merged[name] == pytest.approx(whole[name], rel=1e-4)
    refusal = run("evaluate", *options, "coherence=2000", f"output={tmp_path}/whole", status=2)
    assert "coherence was 3000 and is now 2000" in refusal
    run("evaluate", *options, "coherence=2000", f"output={tmp_path}/other")
    assert [row["coherence"] for row in load_results(tmp_path).rows] == [2000, 3000]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coherence": 0}, "coherence must be at least 1"),
        ({"coherence": "long"}, "coherence must be a finite number"),
        ({"outage_rate": -1}, "outage_rate must be at least 0"),
        ({"coherence": 9000, "switch_time": -1}, "switch_time must be at least 0"),
        ({"outage_rate": 5, "design": "none"}, "Use design=auto"),
    ],
)
def test_a_target_that_cannot_be_met_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**SHORT, **options)


SHORTEST = {"receivers": ["pilots"], "catalog": {"pilots": {"shortest_frame": True}}, "workers": 1}


def test_the_shortest_frame_reaches_the_bound_of_its_64_channel_uses():
    short = System(blocks=2, slots=8, symbols=4, references=4)
    options = {"snr_db": 20, "frames": 200, "workers": 1}
    (row,) = evaluate(**SHORTEST | options, coherence=1000, switch_time=6).rows
    frames = simulate(short, 200, 20, pilots=orthogonal_pilots(4, 4))
    bound_db = 10 * cramer_rao_bound(frames, 20, known_symbols=True).mean().log10()
    assert row["nmse_db"] == pytest.approx(float(bound_db), abs=0.3)
    assert row["ber"] is None
    assert row["net_spectral_efficiency"] == pytest.approx(0.93 * row["spectral_efficiency"])


@pytest.mark.parametrize(
    "options",
    [
        {"direct_db": 0, "precision": "double"},
        {"system": System(users=8, ports=7, symbols=2), "modulation": "16qam", "per_user": True},
        {"channel": "jakes", "system": System(ports=40)},
        {"hardware": {"ris_states": "1bit"}, "detector": "zf"},
    ],
)
def test_the_shortest_frame_serves_other_systems(options):
    (row,) = evaluate(**SHORTEST, **options, snr_db=40, frames=8, coherence=1000).rows
    assert row["nmse_db"] < -20
    assert 0.75 < row["net_spectral_efficiency"] / row["spectral_efficiency"] < 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"doppler": 0.1}, "does not change within the frame"),
        ({"catalog": {"pilots": {"shortest_frame": True, "frame_references": 8}}}, "Drop frame_"),
        ({"receivers": ["crb"], "catalog": {"crb": {"shortest_frame": True}}}, "sends pilots"),
    ],
)
def test_the_shortest_frame_is_refused_where_it_would_mislead(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**SHORTEST | options)
