"""The columns, against sums done by hand, and the table on the screen."""

import csv
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ntfas_torch.results.columns import COLUMNS
from ntfas_torch.results.load import load_results
from ntfas_torch.results.plotting import figures
from ntfas_torch.results.publish import publish_run
from ntfas_torch.results.table import aligned, write_table
from tests.results.made_up import CODED, case, levels, records, store


def test_a_plain_run_has_no_further_column(tmp_path):
    (row,) = load_results(store(tmp_path, case({0: levels(bals=-3)}))).rows
    assert list(row) == ["receiver", "snr_db", *COLUMNS]


def test_words_are_counted_with_each_receivers_own_payload(tmp_path):
    counts = {"word_errors": [0, 1, 0, 3], "information_bit_errors": [0, 10, 0, 56]}
    counts["bit_errors"] = [5, 50, 5, 140]
    scores = records(turbo=counts | {"false_words": [0, 1, 0, 0]}, pilots=counts, crb={"nmse": 1.0})
    layouts = {"pilots": {"symbols_per_frame": 200, "bits_per_frame": 800}}
    layouts["pilots"] |= {"words_per_frame": 4, "information_bits_per_frame": 400}
    run = store(tmp_path, case({0: scores}, **CODED, layouts=layouts, channel_uses=5000))
    turbo, pilots, crb = load_results(run).rows
    assert (turbo["words"], turbo["word_errors"], turbo["bler"]) == (16, 4, 0.25)
    assert (turbo["information_bits"], turbo["coded_ber"]) == (3168, 66 / 3168)
    assert (pilots["ber"], pilots["coded_ber"]) == (200 / 3200, 66 / 1600)
    assert turbo["goodput"] == pytest.approx(12 * 198 / (4 * 5000))
    assert pilots["goodput"] == pytest.approx(12 * 100 / (4 * 5000))
    assert [row["false_words"] for row in (turbo, pilots, crb)] == [1, None, None]
    for name in ("bler", "coded_ber", "goodput"):
        assert 0 <= turbo[f"{name}_low"] < turbo[name] < turbo[f"{name}_high"]
        assert crb[name] is None


def test_each_user_gets_rows_and_figures(tmp_path, monkeypatch):
    errors, nmse = np.array([[0, 1, 2, 30], [0, 1, 4, 10]]), np.tile([1e-3, 1e-2, 0.1, 1], (2, 1))
    fields = {"bit_errors": errors.sum(1), "user_bit_errors": errors, "user_nmse": nmse}
    monkeypatch.setattr(figures, "save", lambda *_: None)
    scores = records(bals=fields, crb={"nmse": 1.0})
    results = publish_run(store(tmp_path, case({0: scores}), against=["snr_db", "seconds"]))
    with (tmp_path / "results_by_user.csv").open() as stream:
        table = list(csv.DictReader(stream))
    assert [(row["user"], row["bits"], row["bit_errors"], row["nmse_db"]) for row in table] == [
        ("1", "792", "0", "-30"),
        ("2", "792", "2", "-20"),
        ("3", "792", "6", "-10"),
        ("4", "792", "40", "0"),
    ]
    assert np.mean([row["ber"] for row in results.user_rows]) == pytest.approx(48 / 3168)
    assert np.genfromtxt(tmp_path / "nmse_by_user.dat", names=True)["bals"].tolist() == [
        -30,
        -20,
        -10,
        0,
    ]
    assert results.plot("ber", per_user=True).axes[0].get_xlabel() == "User"


def test_a_size_by_auto_and_a_caveat_stand_in_the_rows(tmp_path):
    scores = {0: levels(bals=-3, crb=-4)}
    cases = [
        case(scores, swept={"system.slots": 10}),
        case(
            scores,
            swept={"system.slots": "auto"},
            chosen={"system.slots": 64},
            caveats={"crb": "doppler"},
        ),
    ]
    results = load_results(store(tmp_path, *cases))
    assert [(row["system.slots"], row["auto"], row["ignores"]) for row in results.rows] == [
        (10, None, None),
        (10, None, None),
        (64, "system.slots", None),
        (64, "system.slots", "doppler"),
    ]
    assert "system.slots=auto gave 64" in repr(results)
    assert "Outside the model of crb: doppler" in repr(results)


@pytest.mark.filterwarnings("error")
def test_a_run_without_noise_has_valid_json_and_exact_infinities(tmp_path):
    scores = records(crb={"nmse": np.zeros(4)}, ideal={"spectral_efficiency": np.full(4, np.inf)})
    for _ in range(2):  # the second resumes
        store(tmp_path, case({math.inf: scores}))
    json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    crb, ideal = load_results(tmp_path).rows
    assert (crb["snr_db"], crb["nmse_db"]) == (math.inf, -math.inf)
    assert ideal["spectral_efficiency_low"] == math.inf


def test_the_screen_has_a_line_for_each_receiver_and_a_column_for_each_snr(tmp_path):
    scores = {
        snr: records(
            bals={"nmse": 10.0 ** (-snr / 10), "bit_errors": np.full(4, errors)},
            fast={"nmse": 10.0 ** (-snr / 5), "bit_errors": np.full(4, 2 * errors)},
        )
        for snr, errors in ((5, 396), (10, 0))
    }
    assert repr(load_results(store(tmp_path, case(scores)))).splitlines() == [
        "NMSE dB    5 dB   10 dB  ms/frame",
        "bals      -5.00  -10.00     1.000",
        "fast     -10.00  -20.00     1.000",
        "",
        "BER       5 dB           10 dB",
        "bals  2.50e-01  0 of 6336 bits",
        "fast  5.00e-01  0 of 6336 bits",
        "",
        "4 frames a point.",
    ]


def test_a_wide_table_is_broken_and_loses_no_cell(tmp_path):
    cases = [
        case(
            {snr: levels(bals=-snr - users / 100) for snr in range(1, 41)},
            swept={"system.users": users},
        )
        for users in (2, 4)
    ]
    text = repr(load_results(store(tmp_path, *cases)))
    assert max(map(len, text.splitlines())) <= 120
    assert all(f" -{snr}.0{users}" in text for snr in range(1, 41) for users in (2, 4))


@given(st.lists(st.text("a,\"' \r\n\t\x0b\x1c\u2028é", min_size=1), min_size=1, max_size=3))
def test_any_text_stays_in_its_cell(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    rows = [{"value": text, f"name{texts[0]}": "1"} for text in texts]
    write_table(path, rows)
    with path.open(encoding="utf-8", newline="") as stream:
        assert list(csv.DictReader(stream)) == rows
    assert len(aligned(rows).splitlines()) == 1 + len(rows)


@pytest.mark.parametrize(
    ("values", "cells"),
    [
        (["1/2", "2/3"], ["1/2", "2/3"]),
        ([[1, -1], [1, 1], "1+1j"], ["1;-1", "1;1", "1+1j"]),
        (["a\rb c", r"\input{x}%", "é_1"], ["a-b-c", "input-x", "e-1"]),
        (["北", "南"], ["none(0)", "none(1)"]),
    ],
)
def test_a_value_on_the_axis_keeps_its_meaning_in_a_dat_file(tmp_path, monkeypatch, values, cells):
    monkeypatch.setattr(figures, "save", lambda *_: None)
    cases = [case({0: levels(bals=-3)}, swept={"code_rate": value}) for value in values]
    publish_run(store(tmp_path, *cases))
    header, *lines = map(str.split, (tmp_path / "nmse.dat").read_text().splitlines())
    assert [line[header.index("code_rate")] for line in lines] == cells
    assert {len(line) for line in lines} == {len(header)}
