"""The LDPC code against Sionna's own chain, and what loading Sionna must leave alone."""

import pickle
import subprocess
import sys
from fractions import Fraction

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import fisher_exact

from ntfas_torch.coding.ldpc import LDPC
from ntfas_torch.coding.link import fit_link
from ntfas_torch.errors import InputError
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.solvers.turbo.soft_bits import bit_ratios, point_scores

pytest.importorskip("sionna")


@pytest.fixture
def random():
    return torch.Generator().manual_seed(100)


def noisy_words(code, count, variance, random):
    """Bits, and their words' likelihood ratios after BPSK in real noise."""
    bits = torch.randint(2, (count, code.information_bits), generator=random)
    sent = 2.0 * code.encode(bits) - 1
    return bits, 2 * (sent + variance**0.5 * torch.randn(sent.shape, generator=random)) / variance


def test_over_awgn_the_chain_loses_as_many_words_as_sionnas_own(random):
    link, points = fit_link("ldpc", 0.5, 4, 99, 4), Constellation("16qam")
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
    from sionna.phy.mapping import Demapper, Mapper

    variance = torch.tensor([10**-0.68])  # where a dB changes the BLER tenfold
    bits = torch.randint(2, (200, 4, 198), generator=random)
    noise = variance.sqrt() * torch.randn(200, 4, 99, dtype=torch.complex64, generator=random)

    heard = points.modulate(link.encode(bits)) + noise
    decoded, _ = link.decode(bit_ratios(points, point_scores(points, heard, variance)))
    ours = int(link.word_errors(decoded, bits).sum())

    encoder = LDPC5GEncoder(198, 396, device="cpu")
    decoder = LDPC5GDecoder(encoder, device="cpu")
    heard = Mapper("qam", 4, device="cpu")(encoder(bits.float())) + noise
    llr = Demapper("app", "qam", 4, device="cpu")(heard, variance)
    decoded = torch.cat([decoder(part) for part in llr.split(12)])
    theirs = int((decoded != bits).any(-1).sum())

    assert 80 < theirs < 400
    assert fisher_exact([[ours, 800 - ours], [theirs, 800 - theirs]]).pvalue > 0.05


@pytest.mark.parametrize(("size", "length", "variance"), [(198, 396, 0.72), (400, 500, 0.29)])
def test_leaving_early_gives_the_words_of_sionnas_decoder(size, length, variance, random):
    code = LDPC(size, length)
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    bits, llr = noisy_words(code, 48, variance, random)
    theirs = LDPC5GDecoder(LDPC5GEncoder(size, length, device="cpu"), device="cpu")(llr)
    ours = code.decode(llr)
    assert 0 < ours.passed.sum() < 48
    assert torch.equal(ours.bits[ours.passed], bits[ours.passed])
    assert torch.equal((ours.bits == bits).all(1), (theirs == bits).all(1))


def test_a_words_result_does_not_depend_on_its_batch(random):
    code = LDPC(198, 396)
    _, llr = noisy_words(code, 100, 0.75, random)
    whole = code.decode(llr)
    parts = [pickle.loads(pickle.dumps(code)).decode(part) for part in llr.split([1, 7, 92])]
    for together, apart in zip(whole, zip(*parts, strict=True), strict=True):
        assert torch.equal(together, torch.cat(apart))


def test_the_crc_stops_short_words_from_passing_wrongly(random):
    wrong = {}
    for code in LDPC(24, 48), LDPC(18, 48, crc=True):
        bits, llr = noisy_words(code, 4500, 0.75, random)
        decoded = code.decode(llr)
        assert decoded.passed.float().mean() > 0.5
        wrong[code.crc] = (decoded.passed & (decoded.bits != bits).any(1)).sum()
    assert wrong[False] > 30
    assert wrong[True] <= 2


@settings(max_examples=12)
@given(st.integers(10, 3000), st.sampled_from([1, 2, 3, 6]), st.fractions("1/5", "37/40"))
def test_any_frame_and_rate_is_refused_or_carries_its_bits(symbols, width, rate):
    try:
        link = fit_link("ldpc", rate, 1, symbols, width)
    except InputError:
        assert symbols * width * rate < 12 or rate > Fraction(3, 4)
        return
    bits = torch.arange(link.information_bits)[None] ** 2 % 7 % 2
    sent = link.encode(bits)[..., None] >> torch.arange(width).flip(0) & 1
    decoded, passed = link.decode(20.0 * sent - 10)
    assert torch.equal(decoded, bits)
    assert passed.all()
    assert abs(link.information_bits - rate * symbols * width) <= 8 * link.words


def test_sionna_is_loaded_on_demand_and_changes_nothing():
    program = """
import sys, torch, ntfas_torch
from ntfas_torch.coding.ldpc import LDPC
import ntfas_torch.options.codes, ntfas_torch.receivers.turbo
assert "sionna" not in sys.modules

sys.modules["sionna"] = None
try:
    LDPC(198, 396)
except ValueError as error:
    print(error)
del sys.modules["sionna"]

torch.manual_seed(3)
torch.set_default_dtype(torch.float64)
state = lambda: (torch.get_rng_state().tolist(), torch.empty(0).type(), torch.get_num_threads())
before = state()
assert LDPC(198, 396).decode(-torch.ones(2, 396)).passed.all()
assert state() == before
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "pip install sionna-no-rt" in run.stdout
