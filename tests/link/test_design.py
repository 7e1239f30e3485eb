import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from ntfas_torch.errors import InputError
from ntfas_torch.link import ascent, design
from ntfas_torch.link.design import design_link, resolve_method
from ntfas_torch.link.rate import spectral_efficiency

every_path = pytest.mark.parametrize(
    ("method", "ports"), [("svd", 6), ("ascent", 6), ("ascent", 30)]
)


def assert_same(link, other, frames=slice(None)):
    assert torch.equal(link.ports[frames], other.ports)
    torch.testing.assert_close(link.phases[frames], other.phases, atol=1e-3, rtol=0)


def assert_valid(link, ports):
    assert link.ports.dtype == torch.int64
    assert (link.ports.diff() > 0).all()
    assert 0 <= link.ports.min() <= link.ports.max() < ports
    np.testing.assert_allclose(link.phases.abs(), 1, atol=1e-6)
    np.testing.assert_allclose(link.phases[..., 0], 1, atol=1e-6)


@every_path
def test_gauge_and_units_do_not_matter(channels, method, ports):
    h, g = channels(5, ports)
    factors = channels(5, 1, seed=1)[0] * np.logspace(-20, 20, 8)
    plain = [values.astype(np.complex64) for values in (h, g)]
    moved = [
        (h * factors).astype(np.complex64),
        (1e-12 * g / factors.swapaxes(1, 2)).astype(np.complex64),
    ]
    assert_same(
        design_link(*plain, 4, 10, method=method), design_link(*moved, 4, 250, method=method)
    )


@every_path
def test_bad_frames_get_valid_links_and_spoil_no_other(channels, monkeypatch, method, ports):
    h, g = (values.astype(np.complex64) for values in channels(9, ports))
    h[0], g[1], h[2, 1, 1], g[3, 0, 0] = 0, 0, np.nan, np.inf
    h[4, :, 0], g[5, :, 1:] = 0, 0
    g[6] *= np.logspace(-42, 0, 8)[:, None]
    link = design_link(h, g, 4, 10, method=method)
    assert_valid(link, ports)
    monkeypatch.setattr(design, "_CPU_ENTRIES", 1)
    assert_same(link, design_link(h[7:], g[7:], 4, 10, method=method), slice(7, None))


@every_path
@pytest.mark.parametrize("snr_db", [-300, 300])
def test_extreme_snrs_still_prefer_the_strong_ports(channels, method, ports, snr_db):
    h, g = channels(3, ports, elements=2)
    h[:, -4:] *= 1000
    link = design_link(h, g, 4, snr_db, method=method)
    assert_valid(link, ports)
    assert (link.ports >= ports - 4).all()


@every_path
@pytest.mark.parametrize("bits", [1, 3])
def test_phases_keep_to_their_bits(channels, method, ports, bits):
    link = design_link(*channels(3, ports), 4, 10, method=method, phase_bits=bits)
    assert_valid(link, ports)
    np.testing.assert_allclose(link.phases ** (2**bits), 1, atol=1e-9)


@every_path
def test_batch_axes_and_precision_follow_the_input(channels, method, ports):
    h, g = (torch.tensor(values).cfloat().requires_grad_() for values in channels(6, ports))
    link = design_link(h[0], g.unflatten(0, (2, 3)), 4, 10, method=method)
    assert (link.ports.shape, link.phases.shape) == ((2, 3, 4), (2, 3, 8))
    assert link.phases.dtype == torch.complex64
    assert not link.phases.requires_grad
    assert_same(link, design_link(h[0], g[5], 4, 10, method=method), (1, 2))
    assert design_link(h[:0], g[:0], 4, 10, method=method).ports.shape == (0, 4)


@every_path
def test_nothing_leaves_the_device(monkeypatch, method, ports):
    monkeypatch.setattr(ascent, "_ROUNDS", ((1, 2), (1, 1)))  # fake operations are slow
    with FakeTensorMode():
        h = torch.empty(3, ports, 1, dtype=torch.complex64, device="meta")
        g = torch.empty(3, 1, 2, dtype=torch.complex64, device="meta")
        link = design_link(h, g, 3, 10, method=method, phase_bits=2)
        assert spectral_efficiency(h, g, link, 10).device.type == "meta"


def test_auto_searches_while_the_subsets_are_few():
    assert [resolve_method("auto", ports, 4, 8) for ports in (16, 17)] == ["svd", "ascent"]
    assert resolve_method("svd", 40, 4, 8) == "svd"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("svd", 64, 4, 8), r"635,376 subsets.*100,000.*ascent"),
        (("svd", 4096, 256, 8), "ascent"),
        (("ascend", 8, 4, 8), "Did you mean ascent"),
        (("auto", 3, 4, 8), "rf_chains must be at most 3"),
        (("auto", 8, 4, 8, 0), "phase_bits must be at least 1"),
    ],
)
def test_impossible_options_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        resolve_method(*arguments)


def test_swapped_channels_and_a_nan_snr_are_refused(channels):
    h, g = channels(2)
    with pytest.raises(InputError, match="in that order"):
        design_link(g, h, 4, 10)
    with pytest.raises(InputError, match="snr_db"):
        design_link(h, g, 4, np.nan)
