"""Decoding symbols that have a phase ambiguity, and improving them with the decoder's output."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.loop import frames_of
from ntfas_torch.coding.code import checked_decode, checked_encode
from ntfas_torch.coding.link import CodedLink
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.solvers.turbo.soft_bits import (
    bit_ratios,
    point_moments,
    point_priors,
    point_scores,
)

_KNOWN = 1e3
"""The likelihood ratio of a bit in a word that passed."""
_LEAST_LOG_ODDS = -9.0
"""A rotation is not decoded if its log odds against the likeliest rotation are below this."""
_ALWAYS_TRIED = 2
"""This many rotations are tried in any case, since interference adds to the reference's noise."""
_TRUST = 0.07
"""The weight of a failed decoder's output. Cycles in its graph make it far too confident."""


class DetectedSymbols(NamedTuple):
    """The detected symbols of U users, who may belong to different frames."""

    symbols: Tensor  # (U, T)
    variance: Tensor  # (U, 1), of their noise
    reference: Tensor  # (U, R)
    users: Tensor  # (U,), their indices within a frame

    @property
    def data(self) -> Tensor:
        return self.symbols[:, self.reference.shape[1] :]

    def turned_back(self, turns: Tensor) -> "DetectedSymbols":
        """These symbols with the rotations `turns` (U, 1) removed."""
        return self._replace(symbols=self.symbols * turns.conj())


class Words(NamedTuple):
    """The state of decoding for U users with W words each."""

    bits: Tensor  # (U, W, k)
    passed: Tensor  # (U, W)
    extrinsic: Tensor  # (U, W, n): what the code adds to each bit's likelihood ratio


class CodeAid:
    """Decodes the words of `link`, which were sent as points of `constellation`."""

    def __init__(self, link: CodedLink, constellation: Constellation) -> None:
        self.link, self.constellation = link, constellation
        self.order = len(constellation.rotated_labels)
        points = constellation.points
        gaps = np.abs(points[:, None] - points)
        # From one rotation to the next, the outermost points move halfway to a neighbour.
        count = np.clip(4 * math.pi * np.abs(points).max() / gaps[gaps > 0].min(), 16, 128)
        self.steps = max(1, round(count / self.order))
        self.angles = 2 * math.pi * np.arange(self.order * self.steps) / (self.order * self.steps)

    def unknown(self, detected: DetectedSymbols) -> Words:
        """The words before any decoding."""
        shape, code = (len(detected.users), self.link.words), self.link.code
        return Words(
            detected.users.new_zeros(*shape, code.information_bits),
            detected.users.new_zeros(shape, dtype=torch.bool),
            detected.variance.new_zeros(*shape, code.length),
        )

    def decode(self, detected: DetectedSymbols, words: Words, llr: Tensor | None = None) -> Words:
        """Decode the words that have not passed, from the data's `llr` (U, T - R, b) if given."""
        if llr is None:
            llr = bit_ratios(self.constellation, self._scores(detected))
        failed = (~words.passed).nonzero(as_tuple=True)
        before = self.link.to_words(llr, detected.users)[failed]
        bits, passed, after = checked_decode(self.link.code, before)
        # A decoder may clip its input and its output, as Sionna's does at ±20. Subtracting more
        # than it took in would give a sure bit an extrinsic value of the wrong sign.
        limit = after.abs().amax(1, keepdim=True)
        extrinsic = after - before.clamp(-limit, limit)
        extrinsic[passed] = _KNOWN * (2 * checked_encode(self.link.code, bits[passed]) - 1).to(
            after
        )
        news = zip(words, (bits, passed, extrinsic), strict=True)
        return Words(*(old.index_put(failed, new) for old, new in news))

    def search(
        self, detected: DetectedSymbols, words: Words, most: int
    ) -> tuple[DetectedSymbols, Words, Tensor]:
        """Try up to `most` other rotations, likeliest first, for each user of whom no word passed.

        A user keeps the first rotation under which a word passes, or else the likeliest rotation.

        Returns:
            The symbols with that rotation removed, the words, and the posterior mean (U,) of the
            remaining rotation. The last matters only for users of whom no word passes.
        """
        left = torch.ones_like(detected.symbols[:, 0])
        lost = (~words.passed.any(1)).nonzero().squeeze(1)
        if len(lost) == 0:
            return detected, words, left
        asked, best = frames_of(detected, lost), frames_of(words, lost)
        rotations = torch.as_tensor(np.exp(1j * self.angles)).to(detected.symbols)
        odds = self._log_odds(asked, rotations)
        ranking = 1 + odds[:, 1:].argsort(dim=1, descending=True, stable=True)  # 0 has just failed
        support = torch.full_like(odds, torch.inf)
        support[:, 0] = self._support(asked, best)
        chosen, top = torch.zeros_like(lost), odds[:, 0] + support[:, 0]
        for rank, places in enumerate(ranking.T[:most]):
            prior = odds.gather(1, places[:, None]).squeeze(1)
            is_worth = (prior > _LEAST_LOG_ODDS) | (rank < _ALWAYS_TRIED)
            rows = (is_worth & ~best.passed.any(1)).nonzero().squeeze(1)
            if len(rows) == 0:
                break
            tried = frames_of(asked, rows).turned_back(rotations[places[rows], None])
            found = self.decode(tried, frames_of(best, rows))
            support[rows, places[rows]] = gained = self._support(tried, found)
            score = prior[rows] + gained
            better = (found.passed.any(1) | (score > top[rows])).nonzero().squeeze(1)
            for kept, new in zip((chosen, top, *best), (places[rows], score, *found), strict=True):
                kept[rows[better]] = new[better]
        support = torch.where(support.isinf(), support.amin(1, keepdim=True), support)  # untried
        left[lost] = ((odds + support).softmax(1) * rotations).sum(1) * rotations[chosen].conj()
        symbols = asked.turned_back(rotations[chosen, None]).symbols
        return (
            detected._replace(symbols=detected.symbols.index_copy(0, lost, symbols)),
            Words(*(old.index_copy(0, lost, new) for old, new in zip(words, best, strict=True))),
            left,
        )

    def expected_symbols(self, detected: DetectedSymbols, words: Words) -> tuple[Tensor, Tensor]:
        """E[x] (U, T) and the sum of E|x|² (U,). Those of a word that passed are its points."""
        means, power = point_moments(self.constellation, self._joint_scores(detected, words))
        energies = power.sum(1) + detected.reference.abs().square().sum(1)
        return torch.cat([detected.reference, means], 1), energies

    def _scores(self, detected: DetectedSymbols) -> Tensor:
        return point_scores(self.constellation, detected.data, detected.variance)

    def _joint_scores(self, detected: DetectedSymbols, words: Words) -> Tensor:
        extrinsic = self.link.from_words(words.extrinsic, detected.users)
        return self._scores(detected) + point_priors(self.constellation, extrinsic)

    def _support(self, detected: DetectedSymbols, words: Words) -> Tensor:
        """How much likelier the decoder's output makes the symbols (U,), as weighted log odds."""
        gain = self._joint_scores(detected, words).logsumexp(1) - self._scores(detected).logsumexp(
            1
        )
        return _TRUST * gain.sum(1)

    def _log_odds(self, detected: DetectedSymbols, rotations: Tensor) -> Tensor:
        """The log odds (U, rotations) of each one against the likeliest, without the code."""
        data = [
            self._scores(detected.turned_back(rotation)).logsumexp(1).sum(1)
            for rotation in rotations[: self.steps]  # further rotations repeat these, by symmetry
        ]
        known = detected.symbols[:, : detected.reference.shape[1]] * detected.reference.conj()
        odds = 2 * (known.sum(1, keepdim=True) * rotations.conj()).real / detected.variance
        odds = odds + torch.stack(data, 1).repeat(1, self.order)
        return odds - odds.amax(1, keepdim=True)
