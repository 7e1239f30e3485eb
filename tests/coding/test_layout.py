"""The layout that docs/coding.md states, users' own codes, and the options that choose a code."""

import shlex

import numpy as np
import pytest
import torch

from ntfas_torch import System
from ntfas_torch.coding.code import Code
from ntfas_torch.errors import InputError, OptionError
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.options.codes import build_coding

PSK = Constellation("16psk")
PLUG_IN = """
from ntfas_torch.coding.code import Code

class Repetition(Code):
    def __init__(self, times=5):
        super().__init__(1, times)

    def encode(self, bits):
        return bits.repeat(1, self.length)

    def decode(self, llr):
        return llr.sum(1, keepdim=True) > 0, (llr > 0).all(1) | (llr < 0).all(1)
"""


def documented_labels(bits, user, symbols, width, rate):
    """One user's labels, step by step as the manual has them. `user` counts from 1."""
    from sionna.phy.fec.ldpc import LDPC5GEncoder

    room = symbols * width
    words = int(np.ceil(room * rate / (8448 if rate >= 1 / 3 else 3824)))
    n = room // words
    k = max(int(n * rate), int(np.ceil(n / (3 if rate >= 1 / 3 else 5))))
    coded = []
    for word in np.reshape(bits, (words, -1)).tolist():
        if n - k < 192:
            remainder = word + [0] * 6
            for place in range(len(word)):
                if remainder[place]:
                    for offset in (0, 1, 6):  # D^6 + D^5 + 1
                        remainder[place + offset] ^= 1
            word = word + remainder[-6:]
        coded += LDPC5GEncoder(k, n, device="cpu")(torch.tensor([word]).float())[0].int().tolist()
    coded += [0] * (room - len(coded))
    x = [1]
    for _ in range((user + 1) * room):
        x.append(48271 * x[-1] % (2**31 - 1))
    order = sorted(range(1, room + 1), key=lambda i: x[i])
    sent = [coded[order[j] - 1] ^ (x[user * room + j + 1] >= 2**30) for j in range(room)]
    return [int("".join(map(str, sent[j : j + width])), 2) for j in range(0, room, width)]


@pytest.mark.parametrize(
    ("symbols", "modulation", "rate", "words"),
    [(100, "16psk", 0.5, 1), (100, "qpsk", 0.2, 1), (4002, "8psk", 0.75, 2)],
)
def test_the_labels_are_those_that_the_manual_describes(symbols, modulation, rate, words):
    pytest.importorskip("sionna")
    points = Constellation(modulation)
    link = build_coding("ldpc", rate, System(users=2, symbols=symbols), points)
    bits = np.random.default_rng(100).integers(2, size=(2, link.information_bits))
    assert link.words == words
    for user, labels in enumerate(link.encode(bits).tolist()):
        width = points.bits_per_symbol
        assert labels == documented_labels(bits[user], user + 1, symbols - 1, width, rate)


def test_no_word_passes_from_silence_another_user_or_another_rotation():
    pytest.importorskip("sionna")
    link = build_coding("ldpc", "1/2", System(), PSK)
    labels = link.encode(torch.zeros(4, 198))
    turned = torch.as_tensor(PSK.rotated_labels)[:, labels]
    llr = 8.0 * PSK.bits(torch.cat([turned, labels.roll(1, 0)[None]])) - 4
    _, passed = link.decode(torch.cat([llr, 0 * llr[:1], torch.nan * llr[:1]]))
    assert passed[0].all()
    assert not passed[1:].any()


def test_a_users_code_fills_the_frame_in_whichever_form_it_is_given(tmp_path):
    (tmp_path / "mine.py").write_text(PLUG_IN)
    target = f"{tmp_path / 'mine.py'}:Repetition"
    link = build_coding(target, 0.5, System(), PSK)
    assert (link.words, link.information_bits) == (79, 79)
    assert build_coding({"_target_": target, "times": 3}, 0.5, System(), PSK).words == 132

    bits = torch.randint(2, (3, 4, 79), generator=torch.Generator().manual_seed(100))
    labels = link.encode(bits)
    for code in link.code, type(link.code):
        assert torch.equal(build_coding(code, 0.5, System(), PSK).encode(bits), labels)
    llr = 2.0 * PSK.bits(labels) - 1
    llr[1, 2, 0, 0] *= -1
    decoded, passed = link.decode(llr)
    assert torch.equal(decoded, bits)
    assert (~passed).sum((1, 2)).tolist() == [0, 1, 0]
    decoded[2, 0, :2] ^= 1
    assert link.word_errors(decoded, bits).tolist() == [0, 0, 2]


def test_a_code_that_returns_the_wrong_shape_is_named():
    class Careless(Code):
        def encode(self, bits):
            return bits

        def decode(self, llr):
            return llr > 0

    link = build_coding(Careless, "1/4", System(), PSK)
    with pytest.raises(InputError, match=r"Careless.encode must return words of shape \(4, 396\)"):
        link.encode(torch.zeros(4, 99))
    with pytest.raises(InputError, match=r"Careless.decode must return the bits, and whether"):
        link.decode(torch.ones(4, 99, 4))
    with pytest.raises(InputError, match="only 0 and 1"):
        link.encode(-torch.ones(4, 99))
    with pytest.raises(InputError, match=r"\(\.\.\., 4, 99\)"):
        link.encode(torch.ones(99, 4))


@pytest.mark.parametrize(
    ("rate", "symbols"), [(0.1, 100), (0.97, 100), (2, 100), ("half", 100), (0.5, 4), (0.1, 1)]
)
def test_what_cannot_be_served_is_refused_with_lines_that_work(rate, symbols):
    pytest.importorskip("sionna")
    with pytest.raises(InputError) as refusal:
        build_coding("ldpc", rate, System(symbols=symbols), PSK)
    lines = str(refusal.value).split("\ntry: ")[1:]
    assert lines
    for line in lines:
        fix = dict(word.split("=") for word in shlex.split(line, comments=True))
        system = System(symbols=int(fix.get("system.symbols", symbols)))
        assert build_coding("ldpc", fix.get("code_rate", rate), system, PSK).words == 1


@pytest.mark.parametrize("code", ["lpdc", 5, True, object])
def test_what_is_no_code_is_refused(code):
    with pytest.raises(OptionError, match="code"):
        build_coding(code, 0.5, System(), PSK)
