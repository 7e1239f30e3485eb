from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.literal_link import design_by_svd
from ntfas_torch.link import svd
from ntfas_torch.link.candidates import many_log_dets
from ntfas_torch.link.design import design_link
from ntfas_torch.link.rate import Link, spectral_efficiency
from tests.outside import shared_file


def assert_literal(h, g, chains, snr_db, tolerance):
    link = design_link(h, g, chains, snr_db, method="svd")
    for frame, pair in enumerate(zip(h.astype(complex), g.astype(complex), strict=True)):
        ports, phases = design_by_svd(*pair, chains, snr_db)
        assert link.ports[frame].tolist() == ports.tolist()
        np.testing.assert_allclose(link.phases[frame], phases / phases[0], atol=tolerance, rtol=0)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    chains=st.integers(1, 4),
    spare_ports=st.integers(0, 3),
    elements=st.integers(1, 12),
    users=st.integers(1, 5),
    snr_db=st.floats(-20, 50),
)
def test_any_size_equals_the_literal_loop(channels, chains, spare_ports, elements, users, snr_db):
    assert_literal(*channels(2, chains + spare_ports, elements, users), chains, snr_db, 1e-9)


@pytest.mark.parametrize("elements", [8, 32])
def test_single_precision_equals_the_literal_loop(channels, elements):
    h, g = (values.astype(np.complex64) for values in channels(35, elements=elements))
    assert_literal(h, g, 4, 10, 1e-3)


def test_ray_traced_channels_in_physical_units_equal_the_literal_loop():
    with np.load(shared_file("factory60.npz")) as data:
        h, g = (data[name][:10].astype(np.complex64) for name in "HG")
    assert_literal(h, g, 4, 160, 1e-3)


@pytest.mark.parametrize(("dtype", "gap"), [(np.complex64, 1e-3), (np.complex128, 1e-7)])
def test_nearly_tied_singular_values_are_told_apart(channels, dtype, gap):
    unitary = np.linalg.qr(channels(10, 4, 4)[0]).Q
    h = np.array([1, 1 - gap, 0.5, 0.2])[:, None] * unitary
    assert_literal(h.astype(dtype), np.ones((10, 4, 1), dtype), 4, 10, 5e-3)


@pytest.mark.parametrize("shape", [(4, 4), (1, 3), (5, 2), (8, 8)])
def test_many_log_dets_equal_the_sum_over_singular_values(shape):
    generator = torch.Generator().manual_seed(0)
    matrices = 30 * torch.randn(3, 7, *shape, dtype=torch.complex128, generator=generator)
    expected = np.log2(1 + np.linalg.svd(matrices.numpy(), compute_uv=False) ** 2).sum(-1)
    np.testing.assert_allclose(many_log_dets(matrices), expected, rtol=1e-10)


def test_subsets_split_over_chunks_equal_the_literal_loop(channels, monkeypatch):
    monkeypatch.setattr(svd, "_CACHE_ENTRIES", 2000)
    assert_literal(*channels(3), 4, 10, 1e-9)


def test_phases_are_rounded_before_the_subsets_are_rated(channels):
    h, g = channels(6, ports=5)
    link = design_link(h, g, 2, 10, method="svd", phase_bits=2)
    for frame, rate in enumerate(spectral_efficiency(h, g, link, 10)):
        subsets = np.array(list(combinations(range(5), 2)))
        exact = np.array([design_by_svd(h[frame, ports], g[frame], 2, 10)[1] for ports in subsets])
        rounded = 1j ** np.round(np.angle(exact / exact[:, :1]) / (np.pi / 2))
        rates = spectral_efficiency(h[frame], g[frame], Link(subsets, rounded), 10)
        assert rate.item() == pytest.approx(rates.max().item())
