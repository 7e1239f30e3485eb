"""What a reader must be able to tell from a figure, and from the table beside it."""

import io
import logging
import shutil
import sys
from itertools import pairwise
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import ntfas_torch
from ntfas_torch.options.targets import digest
from ntfas_torch.results.load import load_results
from ntfas_torch.results.plotting import figures
from ntfas_torch.results.publish import publish_run
from ntfas_torch.results.report import report
from tests.results.made_up import case, levels, records, store

WEIGHTS = Path(ntfas_torch.__file__).parent / "weights"


def curves(figure, panel=0):
    return {
        line.get_label(): line for line in figure.axes[panel].lines if line.get_label()[0] != "_"
    }


def points(figure, **style):
    """All that is drawn in this style."""
    lines = [
        line
        for line in figure.axes[0].lines
        if all(getattr(line, f"get_{key}")() == value for key, value in style.items())
    ]
    return sorted({(x, y) for line in lines for x, y in line.get_xydata() if np.isfinite(y)})


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def ticks(figure):
    return [text.get_text() for text in figure.axes[0].get_xticklabels()]


def sweep(name, values, snrs=(10,), **entries):
    return [
        case({snr: levels(bals=-snr - step) for snr in snrs}, swept={name: value}, **entries)
        for step, value in enumerate(values)
    ]


@pytest.fixture
def saved(monkeypatch):
    """The figures that would be saved, by their files' stem."""
    kept = {}
    monkeypatch.setattr(
        figures, "save", lambda figure, *stems: kept.update({stem.name: figure for stem in stems})
    )
    return kept


@pytest.fixture
def waterfall(tmp_path):
    """100 frames: all have errors at 0 dB, one at 5 dB, and none at 10 dB."""
    errors = {0: np.full(100, 16), 5: np.r_[50, np.zeros(99, int)], 10: np.zeros(100, int)}
    return store(
        tmp_path / "run", case({s: records(bals={"bit_errors": e}) for s, e in errors.items()})
    )


def test_a_curve_ends_with_its_errors_and_no_part_of_it_is_faint(waterfall):
    figure = load_results(waterfall).plot("ber")
    assert points(figure) == points(figure, alpha=None) == [(0, 16 / 1584), (5, 50 / 158400)]
    assert legend(figure) == ["bals"]
    assert not figure.axes[0].collections


def test_any_column_of_numbers_can_be_drawn(waterfall):
    results = load_results(waterfall)
    for column, value in results.rows[0].items():
        if isinstance(value, int | float):
            assert points(results.plot(column, bands=True))[0] == (0, value), column
    assert results.plot("ser").axes[0].get_yscale() == "log"
    assert points(results.plot("ser", where={"snr_db": 10})) == [(10, 0)]
    for column, message in ("receiver", "Unknown metric"), ("outage", "have no outage"):
        with pytest.raises(ValueError, match=message):
            results.plot(column)


def test_a_cdf_steps_through_the_sorted_scores_of_each_row(tmp_path):
    nmse, errors = np.array([0.1, 0, 1e-3, 1e-2]), np.array([0, 792, 0, 396])
    scores = records(bals={"nmse": nmse, "bit_errors": errors}, crb={"nmse": nmse / 10})
    results = load_results(store(tmp_path, case({0: scores, 5: scores[:2]})))
    lines = curves(results.plot("nmse_cdf", bands=True))
    assert list(lines) == [f"{name}, SNR {snr} dB" for name in ("bals", "crb") for snr in (0, 5)]
    # The frame with an NMSE of zero lies to the left of the axis, and still counts.
    expected = [[-30, 0.25], [-30, 0.5], [-20, 0.75], [-10, 1]]
    np.testing.assert_allclose(lines["bals, SNR 0 dB"].get_xydata(), expected)
    for name, last in ("ber_cdf", 0.5), ("bit_errors_cdf", 792), ("ser_cdf", 2):
        (line,) = curves(results.plot(name, where={"snr_db": 0})).values()
        assert line.get_xydata()[-1].tolist() == [last, 1]
    with pytest.raises(ValueError, match="nmse_cdf"):
        results.plot("outage_cdf")


def test_bounds_and_bands_are_options(waterfall, tmp_path, saved):
    results = load_results(waterfall)
    bound = [(10, results.rows[2]["ber_high"])]
    assert points(results.plot("ber", bounds=True), marker="v") == bound
    band = results.plot("ber", bands=True).axes[0].collections[0].get_paths()[0].vertices
    assert {*band[band[:, 0] == 5, 1]} == {results.rows[1][f"ber_{end}"] for end in ("low", "high")}
    report([waterfall], tmp_path / "report", None, False, bounds=True)
    assert points(saved["ber"], marker="v") == bound


def test_a_receiver_without_any_error_is_named_as_such(tmp_path):
    scores = records(bals={"bit_errors": np.full(50, 3)}, turbo={"bit_errors": np.zeros(50, int)})
    results = load_results(store(tmp_path, case({0: scores, 5: scores})))
    assert legend(results.plot("ber")) == ["bals", "turbo (no errors)"]
    assert len(points(results.plot("ber", where={"receiver": "turbo"}), marker="v")) == 2


def test_a_sweep_at_one_snr_is_drawn_against_its_option(tmp_path):
    publish_run(store(tmp_path, *sweep("system.users", [8, 2, 4])))
    figure = load_results(tmp_path).plot("nmse")
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_title()) == ("Users $K$", "SNR 10 dB")
    np.testing.assert_allclose(curves(figure)["bals"].get_xydata(), [[2, -11], [4, -12], [8, -10]])
    for stem in ("nmse", "nmse_vs_system.users"):
        assert (tmp_path / f"{stem}.png").read_bytes().startswith(b"\x89PNG")
        assert b"Type3" not in (tmp_path / f"{stem}.pdf").read_bytes()


def test_the_table_beside_a_figure_has_its_numbers(tmp_path, saved):
    scores = {snr: levels(**{"my receiver, #1": -snr, "bals": -2 * snr}) for snr in (5, 10)}
    cases = [
        case(scores, swept={"system.users": 2}),
        case({10: levels(bals=-7)}, swept={"system.users": 4}),
    ]
    publish_run(store(tmp_path, *cases))
    table = np.genfromtxt(tmp_path / "nmse.dat", names=True)
    assert table["snr_db"].tolist() == [5, 10]
    assert table["my_receiver_1_users_2"].tolist() == [-5, -10]
    assert table["bals_users_2_high"].tolist() == [-10, -20]
    np.testing.assert_array_equal(table["bals_users_4"], [np.nan, -7])


def test_options_that_move_together_share_the_axis(tmp_path):
    cases = [
        case(
            {10: levels(bals=-size)},
            swept={"system.ris_elements": size},
            chosen={"system.slots": size + 1},
        )
        for size in (16, 32)
    ]
    figure = load_results(store(tmp_path, *cases)).plot()
    assert list(curves(figure)) == ["bals"]
    assert figure.axes[0].get_xlabel() == "RIS elements $N_r$ (slots $P$)"
    assert ticks(figure) == ["16\n(17)", "32\n(33)"]


@pytest.mark.parametrize("snrs", [(10,), (0, 10)])
def test_the_sweeps_of_sweep_each_are_never_mixed(tmp_path, saved, snrs):
    cases = sweep("doppler", [0, 0.1], snrs, varied="doppler")
    cases += sweep("hardware.adc_bits", [2, 3, None], snrs, varied="hardware.adc_bits")
    publish_run(store(tmp_path, *cases))
    counts = {name: len(points(figure)) // len(snrs) for name, figure in saved.items()}
    expected = {"nmse_vs_doppler": 2, "nmse_vs_hardware.adc_bits": 3}
    expected |= {"nmse_for_doppler": 2, "nmse_for_hardware.adc_bits": 3} if len(snrs) > 1 else {}
    assert counts == expected
    figure = saved["nmse_vs_hardware.adc_bits"]
    assert figure.axes[0].get_xlabel() == "ADC resolution (bits)"
    assert ticks(figure) == ["2", "3", "none"]


def test_a_point_without_noise_stands_apart_and_squeezes_nothing(tmp_path):
    scores = {0: levels(a=-10, b=-12), 10: levels(a=-20, b=-22), np.inf: levels(a=-25, b=-140)}
    figure = load_results(store(tmp_path, case(scores))).plot()
    assert ticks(figure) == ["0", "10", r"$\infty$"]
    assert points(figure, linestyle="None") == [(20, pytest.approx(-25))]
    assert figure.axes[0].get_ylim()[0] > -30


@pytest.mark.parametrize("snrs", [np.arange(-10, 21, 2.5), np.arange(-12.75, -6, 0.75), range(9)])
def test_the_ticks_keep_clear_of_each_other(tmp_path, snrs):
    scores = {float(snr): levels(a=-snr) for snr in snrs}
    figure = load_results(store(tmp_path, case(scores))).plot()
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].get_xticklabels()]
    assert min(right.x0 - left.x1 for left, right in pairwise(boxes)) > 3 * figure.dpi / 72


@pytest.mark.parametrize("values", [[5000, 1e4, 2e4, 5e4, 1e5, 1e6], [1e-5, 2e-5, 3e-5, 1e-3]])
def test_long_numbers_on_a_log_axis_keep_clear_of_each_other(tmp_path, values):
    figure = load_results(store(tmp_path, *sweep("coherence", values))).plot()
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].get_xticklabels()]
    assert min(right.x0 - left.x1 for left, right in pairwise(boxes)) > 3 * figure.dpi / 72


def test_every_panel_draws_an_error_rate_at_the_same_height(tmp_path):
    def scores(errors):
        return records(**{name: {"bit_errors": np.full(50, errors)} for name in "abc"})

    cases = (case({0: scores(100), 10: scores(k)}, swept={"system.users": k}) for k in (1, 2, 4))
    figure = load_results(store(tmp_path, *cases)).plot("ber")
    assert len(figure.axes) == 3
    for axes in figure.axes:
        low, high = np.log10(axes.get_ylim())
        _, height = (axes.transData - axes.transAxes).transform((0, 1e-2))
        assert height == pytest.approx((-2 - low) / (high - low))


def test_a_bound_outside_its_model_is_marked(tmp_path):
    scores = records(bals={"nmse": np.ones(4), "iterations": 3}, crb={"nmse": np.full(4, 0.1)})
    caveats = {"crb": "doppler, hardware.cfo", "bals": "doppler"}
    results = load_results(store(tmp_path, case({0: scores, 5: scores}, caveats=caveats)))
    assert legend(results.plot()) == ["bals", "crb*", "* ignores Doppler, frequency offset"]


def checkpoint_runs(folder, paths):
    for index, path in enumerate(paths):
        scores = {snr: levels(fast=-snr, unrolled=-snr - index - 1) for snr in (0, 10)}
        digests = {"catalog.unrolled.checkpoint": digest(path)}
        store(folder / str(index), case(scores, swept={"checkpoint": str(path)}, digests=digests))
    return folder


def test_checkpoints_are_told_apart_by_what_differs_in_them(tmp_path):
    paths = [tmp_path / "training" / name / "best.ckpt" for name in ("a", "b")]
    for path, source in zip(paths, ("algebraic_k4", "free_k4"), strict=True):
        path.parent.mkdir(parents=True)
        shutil.copy(WEIGHTS / f"{source}.ckpt", path)
    runs = checkpoint_runs(tmp_path / "runs", paths)
    assert legend(load_results(runs).plot()) == [
        "fast",
        "unrolled, algebraic start, 4 layers",
        "unrolled, free start, 10 layers",
    ]
    # A file that has changed since says nothing of the run.
    shutil.copy(WEIGHTS / "free_k8.ckpt", paths[0])
    results = load_results(runs)
    assert ticks(results.plot(against="checkpoint")) == ["a", "b"]
    assert {row["checkpoint"] for row in results.rows} == set(map(str, paths))


@pytest.mark.parametrize(
    ("receivers", "variants"),
    [
        (["bals"], 14),
        (["bals", "fast"], 4),
        (["bals", "fast"], 7),
        (["data_aided", "crb_known_symbols"], 3),
        (["a", "b"], 20),
        (["bals", "fast", "refined", "unrolled", "pilots", "tracking", "turbo", "mine"], 1),
    ],
)
@pytest.mark.parametrize("gap_db", [1e-4, 1])
def test_no_two_curves_of_a_panel_look_alike(tmp_path, receivers, variants, gap_db):
    cases = [
        case(
            {snr: levels(**dict.fromkeys(receivers, -snr - seed * gap_db)) for snr in (0, 10)},
            swept={"seed": seed},
        )
        for seed in range(variants)
    ]
    figure = load_results(store(tmp_path, *cases)).plot()
    looks = [
        {
            (line.get_color(), line.get_marker(), line.get_markersize(), str(line._dash_pattern))
            for line in curves(figure, panel).values()
        }
        for panel in range(len(figure.axes))
    ]
    assert sum(map(len, looks)) == len(receivers) * variants


def test_curves_that_coincide_all_stay_visible(tmp_path):
    names = ["bals", "fast", "unrolled", "tals_npf"]
    scores = {
        snr: levels(**dict.fromkeys(names, -snr), refined=-snr - 9) for snr in range(0, 40, 5)
    }
    lines = curves(load_results(store(tmp_path, case(scores))).plot())
    assert [lines[name].get_linestyle() == "-" for name in lines] == [1, 0, 0, 0, 1]
    assert all(line.get_markevery() is None for line in lines.values())
    assert len({line.get_marker() for line in lines.values()}) == 5


def test_an_unreadable_figure_is_left_out_but_not_its_numbers(tmp_path, saved, caplog):
    publish_run(store(tmp_path, *sweep("seed", range(41), (0, 10))))
    assert not saved
    assert "over 40 curves" in caplog.text
    assert len(np.genfromtxt(tmp_path / "nmse.dat", names=True).dtype) == 1 + 41 * 3


def test_the_users_style_is_honoured(tmp_path):
    results = load_results(store(tmp_path, case({s: levels(bals=-s, fast=-9) for s in (0, 5)})))
    style = {"font.size": 14, "font.family": "monospace", "figure.figsize": (5, 4)}
    style |= {"lines.linewidth": 3, "axes.prop_cycle": matplotlib.cycler(color=["red", "blue"])}
    with matplotlib.rc_context(style):
        figure = results.plot()
    label = figure.axes[0].xaxis.label
    assert (label.get_size(), label.get_family(), figure.get_figwidth()) == (14, ["monospace"], 5)
    drawn = [(line.get_color(), line.get_linewidth()) for line in curves(figure).values()]
    assert drawn == [("red", 3), ("blue", 3)]
    assert results.plot().get_figwidth() == 3.5


def test_a_figure_shows_in_a_notebook_and_changes_no_global_state(waterfall, monkeypatch):
    def state():
        return [*dict.items(matplotlib.rcParams)], logging.getLogger("fontTools").level

    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # importing it would raise
    before, pdf = state(), io.BytesIO()
    figure = load_results(waterfall).plot("ber")
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.savefig(pdf, format="pdf")
    assert b"Type3" not in pdf.getvalue()
    assert state() == before


def test_a_label_stays_text_and_inside_the_figure(tmp_path):
    labels = {"a": r"_costs $5 or $\oops", "b": "a very long name, " * 6}
    figure = load_results(store(tmp_path, case({0: levels(a=0, b=-3)}, labels=labels))).plot()
    figure.savefig(io.BytesIO(), dpi=figure.dpi)
    assert legend(figure)[0].strip() == r"_costs \$5 or \$\oops"
    assert figure.legends[0].get_window_extent().width < figure.bbox.width
