"""The LDPC code of 5G NR, encoded and decoded by Sionna."""

import math
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.autocast import without_autocast
from ntfas_torch.checks import switch, whole_number
from ntfas_torch.coding.code import Code, Decoded
from ntfas_torch.errors import InputError, OptionError

LOWEST_RATE, HIGHEST_RATE = Fraction(1, 5), Fraction(948, 1024)
_FEWEST_BITS, _CRC_BITS = 12, 6
_ENOUGH_PARITY = 192
"""With fewer parity bits, over 1 in 1,000 words that pass their checks can be wrong."""
_CPU_MESSAGES, _GPU_MESSAGES = 2**16, 2**23
"""Sionna gets this many messages at a time. On a CPU, its temporaries then stay in the cache."""


class LDPC(Code):
    """The (k, n) code of 3GPP TS 38.212 at redundancy version 0, without its bit interleaver.

    Belief propagation stops for each word as soon as its parity checks hold. Sionna clips the
    likelihood ratios that it takes and gives at ±20.

    Args:
        information_bits: k minus the bits of the CRC, where k is from 12 to 8448.
        length: n.
        iterations: a word that has not passed after this many has failed.
        crc: whether 5G's CRC of 6 bits follows the information bits, and must hold too.
    """

    def __init__(
        self, information_bits: int, length: int, iterations: int = 20, crc: bool = False
    ) -> None:
        self.iterations, self.crc = whole_number("code.iterations", iterations), switch("crc", crc)
        self._size = size = whole_number("k", information_bits + _CRC_BITS * self.crc, least=0)
        rate = Fraction(size, whole_number("length", length))
        if not (_FEWEST_BITS <= size <= _most_bits(rate) and LOWEST_RATE <= rate <= HIGHEST_RATE):
            raise InputError(
                f"5G LDPC has no word of {length} bits that carries {size}: it takes "
                f"{_FEWEST_BITS} to {_most_bits(rate)}, at rates from 0.2 to 0.925."
            )
        super().__init__(information_bits, length)
        # At high rates, what is left after puncturing may not determine a short word.
        if not self.decode(torch.full((1, self.length), -20.0)).passed.all():
            raise InputError(
                f"5G LDPC cannot decode a word of {length} bits that carries {size}, even without "
                "noise."
            )

    @without_autocast()
    def encode(self, bits: Tensor) -> Tensor:
        blocks = self._blocks(bits.device)
        parts = (blocks.add_crc(bits.float()) if self.crc else bits.float()).split(blocks.words)
        return torch.cat([blocks.encoder(part) for part in parts]).long()

    @without_autocast()
    def decode(self, llr: Tensor) -> Decoded:
        blocks = self._blocks(llr.device)
        unsent = blocks.decoder.num_vns - blocks.punctured - self.length
        inputs = torch.nn.functional.pad(llr.float(), (blocks.punctured, unsent))
        beliefs = torch.empty_like(inputs)
        passed = torch.zeros(len(llr), dtype=torch.bool, device=llr.device)
        running, messages = torch.arange(len(llr), device=llr.device), None
        for _ in range(self.iterations):
            latest, messages, valid = blocks.iterate(inputs, messages)
            beliefs[running], passed[running] = latest, valid
            staying = (~valid).nonzero().squeeze(1)
            if len(staying) == 0:
                break
            if len(staying) < len(running):
                running, inputs, messages = (
                    running[staying],
                    inputs[staying],
                    messages[staying],
                )
        sent = beliefs[:, blocks.punctured : blocks.punctured + self.length]
        bits = (beliefs[:, : self._size] > 0).float()
        if self.crc:
            passed &= (blocks.add_crc(bits[:, :-_CRC_BITS]) == bits).all(1)
        return Decoded(bits[:, : self.information_bits].long(), passed, sent)

    def _blocks(self, device: torch.device) -> "_Blocks":
        # They are kept outside the object, so that it is small to pickle and serves any device.
        return _build_blocks(self._size, self.length, str(device))


def fitted_ldpc(length: int, rate: Fraction, iterations: int = 20, crc: Any = "auto") -> LDPC:
    """The code that fills `length` bits with the fewest words of equal length.

    `rate` is k / n, and so counts a CRC as information, as 5G does.
    """
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise OptionError(f"5G LDPC serves a code_rate from 0.2 to 0.925, not {float(rate):.4g}.")
    # Rounding k down must not take the rate below a limit of 5G's two base graphs.
    least = Fraction(1, 3) if rate >= Fraction(1, 3) else LOWEST_RATE
    each = length // max(1, math.ceil(length * rate / _most_bits(rate)))
    size = max(math.floor(each * rate), math.ceil(each * least))
    crc = each - size < _ENOUGH_PARITY if crc == "auto" else switch("code.crc", crc)
    return LDPC(size - _CRC_BITS * crc, each, iterations, crc)


def _most_bits(rate: Fraction) -> int:
    """The largest k. Below a rate of 1/3, 5G allows only its smaller base graph."""
    return 8448 if rate >= Fraction(1, 3) else 3824


class _Blocks(NamedTuple):
    """Sionna's encoder and decoder on one device."""

    add_crc: Any
    encoder: Any
    decoder: Any
    checks: Tensor  # sparse (checks, nodes)
    punctured: int  # leading information bits that are never sent
    words: int  # at a time

    def iterate(self, inputs: Tensor, messages: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """One iteration: the beliefs (W, nodes), the messages, and whether all checks hold (W,)."""
        parts = []
        for start in range(0, max(len(inputs), 1), self.words):
            part = slice(start, start + self.words)
            state = None if messages is None else messages[part]
            beliefs, state = self.decoder(inputs[part], num_iter=1, msg_v2c=state)
            odd = (self.checks @ (beliefs > 0).float().T).int() & 1
            decided = beliefs.abs().amin(1) > 1e-3  # a ratio of 0 must not count as a 0 bit
            parts.append((beliefs, state, (odd.sum(0) == 0) & decided))
        beliefs, state, valid = (torch.cat(column) for column in zip(*parts, strict=True))
        return beliefs, state, valid


@lru_cache(maxsize=16)
def _build_blocks(size: int, length: int, device: str) -> _Blocks:
    fec = _import_sionna()
    place = {"precision": "single", "device": device}
    encoder = fec.ldpc.LDPC5GEncoder(size, length, check_input=False, **place)
    # Sionna's 5G wrapper hides the punctured bits, which the parity checks need. So its decoder
    # gets the graph itself, less the filler bits and the checks whose own bit is not sent.
    punctured = 2 * encoder.z
    count = max(4 * encoder.z, length + punctured - size)
    matrix = encoder.pcm[:count][:, np.r_[:size, encoder.k_ldpc + np.arange(count)]]
    decoder = fec.ldpc.LDPCBPDecoder(matrix, hard_out=False, return_state=True, **place)
    places = torch.as_tensor(np.stack(matrix.nonzero()), dtype=torch.int64)
    ones = torch.ones(matrix.nnz, dtype=torch.float32)
    checks = torch.sparse_coo_tensor(places, ones, matrix.shape, check_invariants=True)
    words = max(1, (_CPU_MESSAGES if device == "cpu" else _GPU_MESSAGES) // matrix.nnz)
    add_crc = fec.crc.CRCEncoder("CRC6", **place)
    return _Blocks(add_crc, encoder, decoder, checks.coalesce().to(device), punctured, words)


@cache  # a forked worker must not touch the GPUs' generators
def _import_sionna() -> Any:
    try:
        # Importing it seeds torch's generators anew.
        with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
            from sionna.phy import fec
    except ImportError as error:
        raise MissingSionna(
            f'code=ldpc needs Sionna 2 ({error}). Install it with `pip install ".[ldpc]"` in a '
            "clone, or with `pip install sionna-no-rt`."
        ) from error
    return fec


class MissingSionna(OptionError):
    """Sionna is not installed, so suggesting another rate or frame length would not help."""
