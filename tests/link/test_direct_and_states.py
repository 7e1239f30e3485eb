from itertools import combinations, product

import numpy as np
import pytest
import torch

from ntfas_torch.errors import InputError
from ntfas_torch.link import design
from ntfas_torch.link.design import design_link
from ntfas_torch.link.rate import Link, random_link, spectral_efficiency
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.system import System
from tests.outside import shared_file

LOPSIDED = np.array([0.95, 0.8 * np.exp(0.7j), 0.15j, 0.5 * np.exp(-1.3j)])
both_methods = pytest.mark.parametrize("method", ["svd", "ascent"])


@pytest.fixture(scope="session")
def with_direct(channels):
    def draw(frames, ports=8, elements=8, users=4):
        return *channels(frames, ports, elements, users), channels(frames, ports, users, seed=1)[0]

    return draw


def designed_rates(h, g, direct, chains, **options):
    link = design_link(h, g, chains, 10, direct=direct, **options)
    return spectral_efficiency(h, g, link, 10, direct)


def test_the_rate_counts_the_direct_link(with_direct):
    h, g, d = with_direct(3)
    ports, phases = [1, 4, 6], LOPSIDED.repeat(2)
    equivalent = (h @ np.diag(phases) @ g + d[0])[:, ports]
    expected = np.log2(1 + 10 / 4 * np.linalg.svd(equivalent, compute_uv=False) ** 2).sum(1)
    np.testing.assert_allclose(spectral_efficiency(h, g, Link(ports, phases), 10, d[0]), expected)


@both_methods
@pytest.mark.parametrize("level", [1e-3, 1, 1e3])
def test_one_user_and_one_chain_align_with_the_direct_link(with_direct, method, level):
    h, g, d = with_direct(10, ports=5, elements=6, users=1)
    aligned = (np.abs(h) @ np.abs(g) + level * np.abs(d)).max((1, 2))
    rates = designed_rates(h, g, level * d, 1, method=method)
    np.testing.assert_allclose(rates, np.log2(1 + 10 * aligned**2), rtol=1e-9)


@pytest.mark.parametrize("elements", [5, 12])
def test_svd_takes_the_direct_link_for_one_more_slice(with_direct, elements):
    h, g, d = with_direct(4, ports=5, elements=elements, users=3)
    rates = []
    for ports in map(list, combinations(range(5), 3)):
        slices = np.einsum("fmr,frk->frmk", h[:, ports], g)
        unfolded = np.concatenate([slices, d[:, None, ports]], 1).reshape(4, -1, 9)
        u = np.linalg.svd(unfolded)[0][..., 0]
        link = Link(ports, np.exp(-1j * np.angle(u[:, :-1] / u[:, -1:])))
        rates.append(spectral_efficiency(h, g, link, 10, d))
    np.testing.assert_allclose(designed_rates(h, g, d, 3, method="svd"), np.max(rates, 0))


@pytest.mark.parametrize("few_subsets", [0, 100], ids=["greedy starts", "svd starts"])
@pytest.mark.parametrize("level", [None, 0.5])
def test_ascent_on_lossy_states_comes_close_to_brute_force(
    with_direct, monkeypatch, few_subsets, level
):
    monkeypatch.setattr(design, "FEW_SUBSETS", few_subsets)
    h, g, d = with_direct(20, ports=5, elements=4, users=3)
    d = level and level * d
    subsets = np.array(list(combinations(range(5), 3)))
    every_link = Link(subsets[:, None, None], np.array(list(product(LOPSIDED, repeat=4)))[:, None])
    best = spectral_efficiency(h, g, every_link, 10, d).amax((0, 1))
    svd, ascent = (
        designed_rates(h, g, d, 3, method=method, ris_states=LOPSIDED)
        for method in ("svd", "ascent")
    )
    assert (best - ascent).min() > -1e-9
    assert (best - ascent).mean() < 0.03
    assert (best - svd).mean() < 0.5


def test_a_lone_element_takes_the_best_state_and_not_the_nearest_in_phase(with_direct):
    h, g, d = with_direct(200, ports=2, elements=1, users=3)
    states = LOPSIDED[1:] * [0.5, 6, 0.2]
    best = spectral_efficiency(h, g, Link([0, 1], states[:, None, None]), 10, d).amax(0)
    np.testing.assert_allclose(designed_rates(h, g, d, 2, method="ascent", ris_states=states), best)


@both_methods
def test_measured_states_are_kept_to_and_beat_a_random_link(channels, method):
    _, level, angle = np.loadtxt(shared_file("unit_cell.txt"), delimiter=";", skiprows=1).T
    states = 10 ** (level / 20) * np.exp(1j * np.radians(angle))
    h, g = (values.astype(np.complex64) for values in channels(30))
    link = design_link(h, g, 4, 10, method=method, ris_states=states)
    random = random_link(Draws(0, 0, 30), System(), ris_states=states)
    for each in (link, random):
        assert np.isin(each.phases, states.astype(np.complex64)).all()
    gains = spectral_efficiency(h, g, link, 10) - spectral_efficiency(h, g, random, 10)
    assert gains.mean() > 3


def test_random_states_are_uniform():
    link = random_link(Draws(0, 0, 3000), System(), ris_states=LOPSIDED)
    shares = np.isclose(link.phases.numpy().reshape(-1, 1), LOPSIDED).mean(0)
    np.testing.assert_allclose(shares, 0.25, atol=0.01)


@both_methods
@pytest.mark.parametrize("options", [{}, {"phase_bits": 2}, {"ris_states": LOPSIDED}])
def test_units_and_bad_direct_links_spoil_nothing(with_direct, method, options):
    h, g, d = (values.astype(np.complex64) for values in with_direct(6, ports=6))
    plain = design_link(h, g, 4, 10, method=method, direct=d, **options)
    d[0, 0, 0], d[1], h[2] = np.nan, 0, 0
    moved = design_link(1e-6 * h, 1e-6 * g, 4, 250, method=method, direct=1e-12 * d, **options)
    assert moved.phases.isfinite().all()
    assert torch.equal(moved.ports[3:], plain.ports[3:])
    torch.testing.assert_close(moved.phases[3:], plain.phases[3:], atol=1e-3, rtol=0)
    subsets = Link(list(combinations(range(6), 4)), np.ones(8))
    unaided = spectral_efficiency(h[2], g[2], subsets, 10, d[2]).argmax()
    assert tuple(moved.ports[2].tolist()) == subsets.ports[unaided]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direct": np.ones((4, 8))}, "N = 8 and K = 4"),
        ({"direct": np.ones((3, 8, 4))}, "batch axes"),
        ({"ris_states": LOPSIDED, "phase_bits": 1}, "Leave out phase_bits"),
        ({"ris_states": [0, 90, 180]}, "not phases"),
        ({"ris_states": [1, np.nan]}, "ris_states"),
        ({"ris_states": []}, "ris_states"),
    ],
)
def test_what_does_not_fit_is_refused(channels, options, message):
    with pytest.raises(InputError, match=message):
        design_link(*channels(2), 4, 10, **options)
