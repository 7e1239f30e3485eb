import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ntfas_torch.errors import InputError
from ntfas_torch.link.rate import Link, random_link, spectral_efficiency
from ntfas_torch.model.draws import Draws
from ntfas_torch.model.system import System


@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    chains=st.integers(1, 6),
    elements=st.integers(1, 6),
    users=st.integers(1, 6),
    snr_db=st.floats(-30, 70),
    dtype=st.sampled_from([np.complex64, np.complex128]),
)
def test_rate_equals_the_sum_over_singular_values(channels, chains, elements, users, snr_db, dtype):
    h, g = (values.astype(dtype) for values in channels(3, 6, elements, users))
    link = random_link(Draws(0, 0, 3), System(users, 6, chains, elements))
    rates = spectral_efficiency(h, g, link, snr_db).numpy()
    assert rates.dtype == h.real.dtype
    for frame, (ports, phases) in enumerate(zip(link.ports, link.phases, strict=True)):
        equivalent = h[frame, ports.numpy()].astype(complex) @ np.diag(phases) @ g[frame]
        powers = 10 ** (snr_db / 10) / users * np.linalg.svd(equivalent, compute_uv=False) ** 2
        assert rates[frame] == pytest.approx(np.log2(1 + powers).sum(), rel=1e-6)


def test_channels_and_link_broadcast(channels):
    h, g = channels(3)
    rates = spectral_efficiency(h[0], g, Link([1, 5], np.ones(8)), 10)
    repeated = Link(torch.tensor([[1, 5]] * 3), torch.ones(3, 8))
    torch.testing.assert_close(rates, spectral_efficiency(h[[0, 0, 0]], g, repeated, 10))
    torch.testing.assert_close(rates[:1].expand(3), spectral_efficiency(h[0], g[0], repeated, 10))


def test_a_nan_frame_has_a_nan_rate_and_a_zero_frame_none(channels):
    h, g = channels(3)
    h[0], g[1] = np.nan, 0
    spoilt, silent, normal = spectral_efficiency(h, g, random_link(Draws(0, 0, 3), System()), 10)
    assert spoilt.isnan()
    assert silent == 0
    assert normal > 0


@pytest.mark.parametrize(
    ("ports", "phases", "message"),
    [
        ([0, 8], np.ones(8), "from 0 to 7"),
        ([2, 2], np.ones(8), "must all differ"),
        ([0.5, 1], np.ones(8), "integers"),
        ([0, 1], np.ones(7), "Nr = 8"),
        ([0, 1], np.linspace(0, 6, 8), "If you have angles"),
        ([0, 1], np.ones((2, 8)), "batch axes"),
    ],
)
def test_a_link_that_does_not_fit_is_refused(channels, ports, phases, message):
    with pytest.raises(InputError, match=message):
        spectral_efficiency(*channels(3), Link(ports, phases), 10)


def test_random_links_are_uniform():
    link = random_link(Draws(0, 0, 6000), System(ports=4, rf_chains=2), phase_bits=2)
    subsets, counts = link.ports.unique(dim=0, return_counts=True)
    assert subsets.tolist() == [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]
    assert (counts - 1000).abs().max() < 120
    for phase in (1, 1j, -1, -1j):
        assert ((link.phases - phase).abs() < 1e-6).float().mean() == pytest.approx(0.25, abs=0.01)


def test_a_random_link_depends_on_the_frame_and_not_on_its_batch():
    whole, part = (random_link(Draws(3, start, 40 - start), System()) for start in (0, 25))
    assert torch.equal(whole.ports[25:], part.ports)
    torch.testing.assert_close(whole.phases[25:], part.phases)
