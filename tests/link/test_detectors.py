"""The rate of each detector, and under faulty hardware, against the equations in NumPy."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ntfas_torch import (
    BALSReceiver,
    Effect,
    System,
    design_link,
    evaluate,
    simulate,
    spectral_efficiency,
)
from ntfas_torch.errors import AccuracyWarning
from ntfas_torch.link.rate import Link
from ntfas_torch.model.effects import Quantiser

DETECTORS = ("optimal", "mmse", "zf")
DISTORTION = {1: 1 - 2 / math.pi, 2: 0.1188, 3: 0.03744}  # Max (1960)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def literal_rate(detector, true, believed, variance, rho=0.0):
    """y = (1 - rho) (Heq x + n) + q, where q has the power rho (1 - rho) of each chain's input."""

    def noise(channel):
        inputs = (abs(channel) ** 2).sum(1) + variance
        return np.diag((1 - rho) ** 2 * variance + rho * (1 - rho) * inputs)

    a, b = (1 - rho) * true, (1 - rho) * believed
    if detector == "optimal":
        whitened = np.linalg.inv(noise(true)) @ a @ a.conj().T
        return np.log2(np.linalg.det(np.eye(len(a)) + whitened).real)
    mmse = b.conj().T @ np.linalg.inv(b @ b.conj().T + noise(believed))
    rate = 0
    for k, w in enumerate(mmse if detector == "mmse" else np.linalg.pinv(b)):
        others = sum(abs(w @ a[:, other]) ** 2 for other in range(a.shape[1]) if other != k)
        rate += np.log2(1 + abs(w @ a[:, k]) ** 2 / (others + (w @ noise(true) @ w.conj()).real))
    return rate


@settings(max_examples=25)
@given(st.integers(0, 99), st.integers(1, 5), st.integers(1, 4), st.floats(-10, 30), st.booleans())
def test_each_detector_has_its_literal_rate(seed, users, chains, snr_db, estimated):
    rng = np.random.default_rng(seed)
    true = gaussian(rng, 5, 6), gaussian(rng, 6, users), gaussian(rng, 5, users)
    known = [each + 0.1 * estimated * gaussian(rng, *each.shape) for each in true]
    link = Link(np.sort(rng.permutation(5)[:chains]), np.exp(2j * np.pi * rng.random(6)))
    equivalents = [(h * link.phases @ g + d)[link.ports] for h, g, d in (true, known)]
    for detector in DETECTORS:
        options = {"detector": detector, "estimate": known if estimated else None}
        rate = spectral_efficiency(*true[:2], link, snr_db, true[2], **options)
        variance = users / 10 ** (snr_db / 10)
        assert float(rate) == pytest.approx(literal_rate(detector, *equivalents, variance))


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("bits", DISTORTION)
def test_faulty_hardware_has_its_literal_rate(detector, bits):
    hardware = {"adc_bits": bits, "phase_noise_deg": 10, "ris_error_deg": 10, "ris_error_db": 1}
    frames = simulate(System(symbols=4), 3, 20, hardware=hardware, precision="double")
    channels = frames.ris_to_bs, frames.user_to_ris
    link = design_link(*channels, 4, 20)
    options = {"detector": detector, "estimate": channels, "hardware_of": frames}
    rates, taken = spectral_efficiency(*channels, link, 20, **options), frames.link_surface
    for frame, (h, g) in enumerate(zip(*channels, strict=True)):
        both = taken(link.phases)[frame], link.phases[frame]
        equivalents = [(h[link.ports[frame]] * phases @ g).numpy() for phases in both]
        expected = literal_rate(detector, *equivalents, 0.04, DISTORTION[bits])
        assert float(rates[frame]) == pytest.approx(expected, rel=1e-3)


def test_the_links_errors_have_their_size_and_add_no_power():
    system, ones = System(ris_elements=512, slots=2, blocks=2, symbols=2), torch.ones(512) + 0j
    fixed = simulate(system, 2, 0, hardware={"ris_error_deg": 20, "ris_error_db": 2})
    taken = fixed.link_surface(ones).numpy()
    np.testing.assert_array_equal(taken[0], taken[1])
    assert (abs(taken) ** 2).mean() == pytest.approx(1)
    assert np.angle(taken, deg=True).std() == pytest.approx(20, rel=0.1)
    assert (20 * np.log10(abs(taken))).std() == pytest.approx(2, rel=0.1)
    noisy = simulate(system, 2, 0, hardware={"phase_noise_deg": 20}).link_surface(ones).numpy()
    assert np.angle(noisy[0] / noisy[1], deg=True).std() == pytest.approx(20 * 2**0.5, rel=0.1)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("detector", ["mmse", "zf"])
def test_singular_channels_and_failed_estimates_give_finite_rates(detector, dtype):
    rng, link = np.random.default_rng(0), Link(np.arange(4), np.ones(6))
    h, g = gaussian(rng, 4, 6).astype(dtype), gaussian(rng, 6, 3).astype(dtype)

    def rate(h, g, snr_db=10, **options):
        return spectral_efficiency(h, g, link, snr_db, detector=detector, **options).numpy()

    blocked = g * np.array([1, 1, 0], dtype)
    assert rate(h, blocked) == pytest.approx(rate(h, g[:, :2], 10 + 10 * math.log10(2 / 3)), 1e-5)
    keyhole = np.outer(h[:, 0], h[0])  # of rank one, so that interference limits the rate
    powers = abs(h[0] @ g) ** 2
    limit = np.log2(powers.sum() / (powers.sum() - powers)).sum()
    assert rate(keyhole, g, 60) == pytest.approx(limit, rel=1e-3)
    estimates = np.stack([h, 0 * h, np.nan * h])
    np.testing.assert_allclose(rate(h, g, estimate=(estimates, g)), [rate(h, g), 0, 0], 1e-6)
    assert np.isnan(rate(np.stack([h, np.nan * h]), g)).tolist() == [False, True]


def rows(receivers=("perfect_csi",), **options):
    given = {"frames": 32, "snr_db": 40, "workers": 1, "system": System(symbols=8), **options}
    return evaluate(receivers=list(receivers), **given).rows


def test_four_chains_of_one_bit_carry_less_than_eight_bits():
    (row,) = rows(hardware={"adc_bits": 1})
    assert 4 < row["spectral_efficiency"] < 4 * math.log2(1 / DISTORTION[1]) < 8
    assert not row.get("ignores")


def test_a_comparison_combines_with_the_estimate_and_the_genie_with_the_truth():
    options = {"direct_db": 0, "hardware": {"phase_noise_deg": 20}}
    found = rows(["perfect_csi", "fast"], snr_db=5, sweep={"detector": list(DETECTORS)}, **options)
    frames = simulate(System(symbols=8), 32, 5, **options)
    fast = BALSReceiver(frames.schedule, init="algebraic")(frames.received, frames.reference)
    assert len(found) == 6
    for row in found:
        known = fast if row["receiver"] == "fast" else frames
        link = design_link(known.ris_to_bs, known.user_to_ris, 4, 5, direct=known.direct)
        given = {"detector": row["detector"], "estimate": fast if known is fast else None}
        true = frames.ris_to_bs, frames.user_to_ris
        rates = spectral_efficiency(*true, link, 5, frames.direct, hardware_of=frames, **given)
        assert row["spectral_efficiency"] == pytest.approx(float(rates.mean()), rel=1e-4)


def test_no_impairment_helps_the_rate_or_the_ber():
    sizes = {"ris_error_deg": 40, "ris_error_db": 6, "phase_noise_deg": 40, "adc_bits": 2}
    options = {"snr_db": 3, "frames": 200, "system": System(symbols=30)}
    (ideal,) = rows(**options)
    for name, size in sizes.items():
        (row,) = rows(hardware={name: size}, **options)
        assert row["spectral_efficiency"] < ideal["spectral_efficiency"] - 0.3, name
        assert row["ber"] > 0.9 * ideal["ber"], name  # a fixed error changes it only by chance


class Clipping(Effect):
    def change_received(self, received, draws):
        return received / received.abs().clamp_min(3) * 3


class RatedClipping(Clipping):
    def link_distortion(self):
        return 0.01


class OtherQuantiser(Quantiser):
    def change_received(self, received, draws):
        return received.sgn()


def test_a_row_is_marked_under_an_effect_that_the_rate_leaves_out():
    marked = rows(["perfect_csi", "random_design", "crb"], effects=[Clipping()])
    assert [row["ignores"] for row in marked] == [*["Clipping in the rate"] * 2, "Clipping"]
    assert not rows(effects=[Clipping()], design="none")[0].get("ignores")
    (rated,) = rows(effects=[RatedClipping()])
    assert not rated.get("ignores")
    assert rated["spectral_efficiency"] < 4 * math.log2(101) < marked[0]["spectral_efficiency"]

    frames = simulate(System(), 1, 10, effects=[OtherQuantiser(1)])
    link = Link(np.arange(4), np.ones(8))
    with pytest.warns(AccuracyWarning, match="does not allow for OtherQuantiser"):
        spectral_efficiency(frames.ris_to_bs, frames.user_to_ris, link, 10, hardware_of=frames)
