import math

import pytest
import torch

from ntfas_torch import (
    Code,
    RefinedReceiver,
    Rician,
    System,
    TrackingReceiver,
    TurboReceiver,
    data_aided,
    score,
    simulate,
)
from ntfas_torch.coding.link import fit_link
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.solvers.turbo.decoding import CodeAid, DetectedSymbols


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


def test_on_tracking_it_loses_no_more_words_than_refined_at_a_low_snr():
    pytest.importorskip("sionna")
    options = {"modulation": "qpsk", "channel": Rician(10), "doppler": 0.05, "code": "ldpc"}
    frames = simulate(System(users=8), 24, -5, **options)
    turbo, refined = (
        score(receiver(frames.received, frames.reference), frames).bler
        for receiver in (
            TurboReceiver(TrackingReceiver(frames.schedule, "qpsk")),
            RefinedReceiver(frames.schedule, "qpsk"),
        )
    )
    assert turbo <= min(refined, 0.01)


def test_autocast_leaves_the_crc_intact():
    pytest.importorskip("sionna")
    system, options = System(symbols=500), {"code": "ldpc", "code_rate": 0.92}
    with torch.autocast("cpu"):
        frames = simulate(system, 2, 20, **options)
    assert torch.equal(frames.labels, simulate(system, 2, 20, **options).labels)
    estimate = TurboReceiver(frames.schedule, **options)(frames.received, frames.reference)
    assert estimate.decoded.all()


def decoded_once(code, spoil):
    """One user's word as ratios of ±40, and what the decoder adds to the `spoil`ed ratios."""
    link = fit_link(code, 0.5, 1, 200, 1)
    labels = link.encode(torch.arange(link.information_bits)[None] % 3 == 0)
    ratios = 40.0 * (2 * labels[..., None] - 1)
    symbols = torch.ones(1, 201, dtype=torch.complex64)
    detected = DetectedSymbols(symbols, torch.ones(1, 1), symbols[:, :1], torch.zeros(1).long())
    aid = CodeAid(link, Constellation("bpsk"))
    words = aid.decode(detected, aid.unknown(detected), spoil(ratios.clone()))
    return ratios, link.from_words(words.extrinsic), words.passed


def test_clipping_in_the_decoder_never_turns_a_sure_bit():
    pytest.importorskip("sionna")

    def erase_most(ratios):
        ratios[:, 60:] = 0
        return ratios

    ratios, extrinsic, passed = decoded_once("ldpc", erase_most)
    assert not passed.any()
    assert (ratios.sign() * extrinsic).min() > -1e-3


class Repetition(Code):
    def __init__(self, length):
        super().__init__(length // 4, length)

    def encode(self, bits):
        return bits.repeat(1, 4)

    def decode(self, llr):
        copies = llr.unflatten(1, (4, -1))
        bits = copies.sum(1) > 0
        return bits, ((copies > 0) == bits[:, None]).float().mean((1, 2)) > 0.95


def test_a_decoder_without_soft_output_corrects_the_symbols_of_a_word_that_passed():
    def flip_one(ratios):
        ratios[:, 7] *= -1
        return ratios

    ratios, extrinsic, passed = decoded_once(Repetition, flip_one)
    assert passed.all()
    assert torch.equal(extrinsic.sign(), ratios.sign())


def test_your_own_code_serves(schedule):
    frames = simulate(schedule, 4, 8, code=Repetition)
    estimate = TurboReceiver(schedule, code=Repetition)(frames.received, frames.reference)
    assert torch.equal(estimate.bits, frames.bits)
