"""The NMSE's interval must cover the true mean, or else the row must say that it may not."""

from dataclasses import replace

import numpy as np
import pytest

from ntfas_torch import Constellation, RefinedReceiver, System, evaluate
from ntfas_torch.metrics import intervals
from ntfas_torch.metrics.tails import ReferenceDecision, has_heavy_tail

QUICK = {"design": "none", "workers": 1}


def short_runs(results, receiver, frames):
    """The true mean, and the rows of many short runs that are drawn from one long run's frames."""
    (series,) = (each for each in results._series if each.receiver == receiver)
    runs = np.random.default_rng(0).choice(series.scores, (300, frames))
    return series.row()["nmse_db"], [replace(series, scores=run).row() for run in runs]


def covers(row, true_db):
    return row["nmse_low_db"] <= true_db <= row["nmse_high_db"]


def test_the_interval_allows_for_a_wrong_reference_and_is_tight_without_one():
    results = evaluate(**QUICK, receivers=["fast", "refined"], snr_db=5, frames=1500)
    true_db, rows = short_runs(results, "refined", 32)
    assert np.mean([covers(row, true_db) for row in rows]) > 0.9
    assert np.mean(["unreliable" in row for row in rows]) < 0.05
    # The lower end is Student's. Mirrored, it gives the upper end that would be too optimistic.
    assert np.mean([2 * row["nmse_db"] - row["nmse_low_db"] > true_db for row in rows]) < 0.8
    fast = results.rows[0]
    assert fast["nmse_high_db"] == intervals.mean_db(results.scores("fast")["nmse"]).high
    assert "unreliable" not in fast


def test_a_channel_of_one_path_is_marked_as_unreliable():
    channel = {"model": "geometric", "paths": 1}
    results = evaluate(**QUICK, receivers=["data_aided"], channel=channel, snr_db=20, frames=1000)
    true_db, rows = short_runs(results, "data_aided", 32)
    assert np.mean([covers(row, true_db) for row in rows]) < 0.8
    assert np.mean([covers(row, true_db) or "unreliable" in row for row in rows]) > 0.95
    assert results.rows[0]["unreliable"] == "nmse"
    assert "interval of nmse is unreliable" in repr(results)


@pytest.mark.parametrize(
    ("options", "widened"),
    [
        ({"snr_db": 3}, True),
        ({"snr_db": 3, "modulation": np.exp(2j * np.pi * np.arange(16) / 16).tolist()}, True),
        ({"snr_db": 25}, False),
        ({"snr_db": 0, "modulation": "16qam"}, False),  # the reference is a far corner
        ({"snr_db": 5, "system": System(references=8)}, False),
    ],
)
def test_only_a_likely_wrong_reference_widens_the_interval(options, widened):
    catalog = {"mine": RefinedReceiver}
    results = evaluate(
        **QUICK, **options, receivers=["mine"], catalog=catalog, frames=16, per_user=True
    )
    for row in results.rows[0], results.user_rows[0]:
        added = row["nmse_high_db"] + row["nmse_low_db"] - 2 * row["nmse_db"]
        assert added > 0.1 if widened else added < 0.01


@pytest.mark.parametrize(("name", "references"), [("qpsk", 1), ("16psk", 1), ("16psk", 2)])
def test_the_chance_of_a_wrong_rotation_agrees_with_a_simulation(name, references):
    constellation = Constellation(name)
    half_sector = np.pi / len(constellation.points)
    noise = np.random.default_rng(0).normal(0, 0.6 * np.sin(half_sector), (200000, references, 2))
    received = 1 + noise @ [1, 1j]
    symbol_errors, wrong = (np.abs(np.angle(z)) > half_sector for z in (received, received.sum(1)))
    predicted = ReferenceDecision(constellation, references).error_probability(symbol_errors.mean())
    assert predicted == pytest.approx(wrong.mean(), rel=0.1)


def test_one_lost_frame_that_outweighs_all_others_is_a_heavy_tail():
    usual = np.random.default_rng(0).gamma(8, 1e-4, 200)
    assert not has_heavy_tail(usual)
    assert has_heavy_tail(np.append(usual, 1.0))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"hardware": {"ris_error_deg": 5}}, "hardware.ris_error_deg"),
        ({"site_seed": 0}, "site_seed"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model of fast")
def test_a_run_on_one_draw_of_the_surface_says_so(options, named):
    results = evaluate(**QUICK, **options, receivers=["fast"], snr_db=10, frames=4)
    assert results.rows[0]["drawn_once"] == named
    assert "intervals leave that draw out" in repr(results)
    assert ("one draw of the channel H" in repr(results)) == (named == "site_seed")
    assert ("+sweep.seed" in repr(results)) == (named != "site_seed")


def test_a_users_event_that_has_not_occurred_keeps_an_upper_bound():
    metrics = {"lost": lambda estimate, _: ~estimate.ok}
    (row,) = evaluate(**QUICK, receivers=["fast"], snr_db=10, frames=10, metrics=metrics).rows
    assert (row["lost"], row["lost_high"]) == (0, pytest.approx(1 - 0.025**0.1))
