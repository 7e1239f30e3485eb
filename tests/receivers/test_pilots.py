"""Channels from pilots alone."""

import math

import numpy as np
import pytest
import torch

from ntfas_torch import (
    AccuracyWarning,
    BALSReceiver,
    Jakes,
    PilotReceiver,
    System,
    cramer_rao_bound,
    orthogonal_pilots,
    score,
    simulate,
)
from ntfas_torch.metrics.scores import nmse


def sounded(count, snr_db, modulation="16psk", system=None, **options):
    system = system or System(references=4)
    pilots = orthogonal_pilots(system.users, system.references, modulation)
    return simulate(system, count, snr_db, modulation=modulation, pilots=pilots, **options)


def bit_errors(estimate, frames):
    decided = frames.constellation.decide(estimate.symbols)
    wrong = frames.constellation.bits(decided) != frames.constellation.bits(frames.labels)
    return wrong[:, :, frames.references :].float().mean()


@pytest.mark.parametrize(("modulation", "power"), [("16psk", 1), ("16qam", 1.8)])
@pytest.mark.parametrize(("users", "references"), [(1, 1), (4, 4), (3, 7)])
def test_pilots_are_orthogonal_and_as_strong_as_a_reference(modulation, power, users, references):
    pilots = orthogonal_pilots(users, references, modulation)
    assert np.allclose(pilots @ pilots.conj().T, power * references * np.eye(users))


@pytest.mark.parametrize("direct_db", [None, 0])
@pytest.mark.parametrize("slots", [10, 6])
def test_noise_free_frames_are_recovered_in_any_units(direct_db, slots):
    system = System(references=4, slots=slots)
    frames = sounded(4, math.inf, system=system, direct_db=direct_db, precision="double")
    estimate = PilotReceiver(frames.schedule)(1e-9 * frames.received, 1e3 * frames.reference)
    assert nmse(1e12 * estimate.cascade, frames.cascade).max() < 1e-12
    assert nmse(1e-3 * estimate.symbols, frames.symbols).max() < 1e-12
    if direct_db is not None:
        assert nmse(1e12 * estimate.direct, frames.direct).max() < 1e-12


@pytest.mark.parametrize("direct_db", [None, 0])
def test_it_reaches_the_bound_of_its_columns(direct_db):
    frames = sounded(200, 15, system=System(symbols=4, references=4), direct_db=direct_db)
    estimate = PilotReceiver(frames.schedule, "16psk")(frames.received, frames.reference)
    bound = cramer_rao_bound(frames, 15, known_symbols=True).mean().item()
    assert score(estimate, frames).nmse.mean() == pytest.approx(bound, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"channel": Jakes(aperture=1.0)}])
def test_the_data_have_no_say_in_the_channels(options):
    frames = sounded(4, 10, system=System(references=4, ports=32 if options else 8), **options)
    receiver = PilotReceiver(frames.schedule)
    other = frames.received.clone()
    other[..., 4:] = other[..., 4:].roll(1, -1)
    first, second = (receiver(y, frames.reference) for y in (frames.received, other))
    assert nmse(first.cascade, second.cascade).max() < 1e-9
    assert nmse(first.cascade, frames.cascade).mean() < 0.03


def test_symbols_noise_and_ratios_are_unbiased():
    frames = sounded(150, 0, "16qam")
    estimate = PilotReceiver(frames.schedule, "16qam")(frames.received, frames.reference)
    found, true = estimate.symbols[..., 4:], frames.symbols[..., 4:]
    assert (found * true.conj()).real.sum() / true.abs().square().sum() == pytest.approx(
        1, abs=0.02
    )
    assert estimate.noise_variance.mean() == pytest.approx(4, rel=0.02)
    predicted = torch.sigmoid(-estimate.llr[:, :, 4:].abs()).mean()
    assert predicted == pytest.approx(bit_errors(estimate, frames).item(), rel=0.2)


def test_an_offset_does_not_spoil_detection():
    frames = sounded(30, 25, hardware={"cfo": 0.5})
    estimate = PilotReceiver(frames.schedule)(frames.received, frames.reference)
    blind = BALSReceiver(frames.schedule, init="algebraic")(frames.received, frames.reference)
    assert bit_errors(estimate, frames) < 1e-3 < bit_errors(blind, frames)


def test_too_few_pilots_are_refused_unless_the_codes_make_up():
    frames = simulate(System(), 2, 10)
    with pytest.raises(ValueError, match=r"system\.references=4"):
        orthogonal_pilots(4, 1)
    with pytest.raises(ValueError, match=r"system\.references=4"):
        PilotReceiver(frames.schedule)(frames.received, frames.reference)
    frames = simulate(System(blocks=8), 2, math.inf, precision="double")
    estimate = PilotReceiver(frames.schedule)(frames.received, frames.reference)
    assert nmse(estimate.cascade, frames.cascade).max() < 1e-12


def test_pilots_that_do_not_tell_the_users_apart_fail():
    frames = simulate(System(references=4), 3, 20, pilots=np.ones((4, 4)))
    assert not PilotReceiver(frames.schedule)(frames.received, frames.reference).ok.any()


def test_another_modulation_draws_a_warning():
    frames = sounded(4, 20, "16qam")
    with pytest.warns(AccuracyWarning, match="modulation=16psk"):
        PilotReceiver(frames.schedule, "16psk")(frames.received, frames.reference)


def test_gradients_match_finite_differences():
    system = System(2, 2, 2, 2, 2, 3, symbols=4, references=2)
    frames = sounded(1, 10, "qpsk", system, precision="double")
    receiver = PilotReceiver(frames.schedule, "qpsk")

    def outputs(received):
        estimate = receiver(received, frames.reference)
        return estimate.symbols, estimate.cascade

    assert torch.autograd.gradcheck(outputs, frames.received.requires_grad_(), fast_mode=True)
