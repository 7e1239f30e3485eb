import math

import pytest
import torch

from ntfas_torch import (
    Code,
    RefinedReceiver,
    System,
    TrackingReceiver,
    TurboReceiver,
    data_aided,
    score,
    simulate,
)


def test_the_code_undoes_a_wrong_reference():
    pytest.importorskip("sionna")
    frames = simulate(System(), 12, 5, code="ldpc")
    misleading = frames.reference * torch.tensor([1, math.e ** (2j * math.pi / 16), 1, 1])[:, None]
    turned = RefinedReceiver(frames.schedule)(frames.received, misleading)
    assert (score(turned, frames).bit_errors > 80).float().mean() > 0.9
    estimate = TurboReceiver(frames.schedule)(frames.received, misleading)
    assert torch.equal(estimate.bits, frames.bits)
    assert estimate.decoded.all()
    assert score(estimate, frames).nmse_db < score(data_aided(frames), frames).nmse_db + 0.1


@pytest.mark.parametrize(
    "effects", [{}, {"direct_db": 0, "doppler": 0.1, "hardware": {"cfo": 0.5}}]
)
def test_it_beats_its_base_and_knows_which_words_are_right(effects):
    pytest.importorskip("sionna")
    frames = simulate(System(), 60, -4.5, code="ldpc", **effects)
    base = (TrackingReceiver if effects else RefinedReceiver)(frames.schedule)
    before, after = (
        each(frames.received, frames.reference) for each in (base, TurboReceiver(base))
    )
    assert score(after, frames).bler < score(before, frames).bler / 4
    assert score(after, frames).nmse_db < score(before, frames).nmse_db - 2
    assert (after.bits == frames.bits).all(-1)[after.decoded[..., 0]].all()


def test_a_long_frame_carries_several_words_of_your_own_bits():
    pytest.importorskip("sionna")
    system = System(users=2, blocks=4, slots=8, symbols=3000)
    options = {"modulation": "64qam", "code": "ldpc", "code_rate": "3/4"}
    count = simulate(system, 1, 10, **options).bits.shape[-1]
    bits = (torch.arange(2 * count) % 3 == 0).view(2, count)
    frames = simulate(system, 1, 10, bits=bits, **options)
    estimate = TurboReceiver(frames.schedule, **options)(frames.received, frames.reference)
    assert estimate.decoded.tolist() == [[[True, True]] * 2]
    assert torch.equal(estimate.bits[0], bits.long())


def test_noise_and_bad_frames_are_never_called_decoded(schedule):
    pytest.importorskip("sionna")
    frames = simulate(schedule, 3, 10, code="ldpc")
    frames.received[0], frames.received[1] = math.nan, frames.noise[1].view(5, 10, 4, 100)
    estimate = TurboReceiver(schedule)(frames.received, frames.reference)
    assert estimate.decoded.flatten(1).sum(1).tolist() == [0, 0, 4]


def test_your_own_code_serves(schedule):
    class Repetition(Code):
        def __init__(self, length):
            super().__init__(length // 4, length)

        def encode(self, bits):
            return bits.repeat(1, 4)

        def decode(self, llr):
            copies = llr.unflatten(1, (4, -1))
            bits = copies.sum(1) > 0
            return bits, ((copies > 0) == bits[:, None]).float().mean((1, 2)) > 0.95

    frames = simulate(schedule, 4, 8, code=Repetition)
    estimate = TurboReceiver(schedule, code=Repetition)(frames.received, frames.reference)
    assert torch.equal(estimate.bits, frames.bits)
