"""What a reader must be able to tell from a figure."""

from contextlib import contextmanager
from itertools import product
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from ntfas_torch.results import figures
from ntfas_torch.results.rows import COLUMNS


def drawn(monkeypatch, receivers, variants):
    """The panels of an NMSE figure."""
    panels = []

    @contextmanager
    def keep(_, count):
        panels.extend(Figure().subplots(1, count, squeeze=False)[0])
        yield panels

    monkeypatch.setattr(figures, "figure", keep)
    rows = [
        {"receiver": name, "snr_db": snr, "seed": seed, **dict.fromkeys(COLUMNS), "nmse_db": -snr}
        for name, snr, seed in product(receivers, (0, 10), range(variants))
    ]
    figures.draw_results(Path(), rows, {name: name for name in receivers}, ["snr_db"])
    return panels


@pytest.mark.parametrize(
    ("receivers", "variants"),
    [
        (["bals"], 14),
        (["bals", "fast"], 7),
        (["data_aided", "crb_known_symbols"], 3),
        (["a", "b"], 20),
    ],
)
def test_no_two_curves_of_a_panel_look_alike(monkeypatch, receivers, variants):
    panels = drawn(monkeypatch, receivers, variants)
    looks = [
        {
            (line.get_color(), line.get_marker(), str(line._unscaled_dash_pattern))
            for line in own.lines
        }
        for own in panels
    ]
    assert sum(map(len, looks)) == len(receivers) * variants


def test_an_unreadable_figure_is_left_out(monkeypatch, caplog):
    assert drawn(monkeypatch, ["bals"], 41) == []
    assert "over 40 curves" in caplog.text
