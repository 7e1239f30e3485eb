from itertools import combinations, product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.literal_link import alternating_phases
from ntfas_torch.link import design
from ntfas_torch.link.design import design_link
from ntfas_torch.link.rate import Link, spectral_efficiency


def designed_rates(h, g, chains, snr_db=10, **options):
    return spectral_efficiency(h, g, design_link(h, g, chains, snr_db, **options), snr_db)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    chains=st.integers(1, 4),
    spare_ports=st.integers(0, 3),
    elements=st.integers(1, 7),
    users=st.integers(1, 5),
    snr_db=st.floats(-20, 60),
    bits=st.sampled_from([None, 1, 3]),
)
def test_it_never_rates_below_svd(channels, chains, spare_ports, elements, users, snr_db, bits):
    h, g = channels(4, chains + spare_ports, elements, users)
    svd, ascent = (
        designed_rates(h, g, chains, snr_db, method=method, phase_bits=bits)
        for method in ("svd", "ascent")
    )
    assert (ascent >= svd * (1 - 1e-9)).all()


@pytest.mark.parametrize(("elements", "frames", "gain"), [(8, 200, 0.8), (32, 60, 1.8)])
def test_mean_gain_over_svd(channels, elements, frames, gain):
    h, g = (values.astype(np.complex64) for values in channels(frames, elements=elements))
    gains = designed_rates(h, g, 4, method="ascent") - designed_rates(h, g, 4, method="svd")
    assert gains.min() > -1e-5
    assert gains.mean() > gain


@pytest.mark.parametrize("few_subsets", [0, 100], ids=["greedy starts", "svd starts"])
def test_it_comes_close_to_brute_force(channels, monkeypatch, few_subsets):
    monkeypatch.setattr(design, "FEW_SUBSETS", few_subsets)
    h, g = channels(20, ports=6, elements=4, users=3)
    subsets = np.array(list(combinations(range(6), 3)))
    phases = np.array(list(product([1], *[[1, 1j, -1, -1j]] * 3)))
    every_link = Link(subsets[:, None, None], phases[:, None])
    best = spectral_efficiency(h, g, every_link, 10).amax((0, 1))
    shortfall = best - designed_rates(h, g, 3, method="ascent", phase_bits=2)
    assert shortfall.min() > -1e-9
    assert shortfall.mean() < 0.05


def test_one_user_and_one_chain_get_the_known_optimum(channels):
    h, g = channels(10, ports=5, elements=12, users=1)
    aligned = (np.abs(h) @ np.abs(g)).max((1, 2))
    rates = designed_rates(h, g, 1, method="ascent")
    np.testing.assert_allclose(rates, np.log2(1 + 10 * aligned**2), rtol=1e-9)


def test_no_single_swap_or_turn_gains_much_among_many_ports(channels):
    h, g = channels(10, ports=40)
    link = design_link(h, g, 4, 10, method="ascent")
    for frame, (ports, phases) in enumerate(zip(link.ports.tolist(), link.phases, strict=True)):
        others = [port for port in range(40) if port not in ports]
        swapped = [[*kept, port] for kept in combinations(ports, 3) for port in others]
        turned = phases * torch.exp(1j * torch.linspace(-3, 3, 61)[:, None, None] * torch.eye(8))
        chosen, *neighbours = (
            spectral_efficiency(h[frame], g[frame], Link(*candidate), 10).max()
            for candidate in ((ports, phases), (swapped, phases), (ports, turned))
        )
        assert max(neighbours) < chosen + 0.01


def test_it_reaches_sixteen_starts_that_run_to_convergence(channels):
    h, g = channels(10, ports=4, elements=32)
    converged = np.mean([alternating_phases(*pair, 10) for pair in zip(h, g, strict=True)])
    assert designed_rates(h, g, 4, method="ascent").mean() > converged - 0.05
