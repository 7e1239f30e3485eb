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
"""A turn is not decoded if its log odds against the likeliest turn are below this."""
_ALWAYS_TRIED = 2
"""This many turns are tried in any case, since interference adds to the reference's noise."""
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
        # Between two turns, the outermost points move half of the way to a neighbour.
        count = np.clip(4 * math.pi * np.abs(points).max() / gaps[gaps > 0].min(), 16, 128)
        self.steps = max(1, round(count / self.order))
        self.angles = 2 * math.pi * np.arange(self.order * self.steps) / (self.order * self.steps)

    def unknown(self, heard: DetectedSymbols) -> Words:
        """The words before any decoding."""
        shape, code = (len(heard.users), self.link.words), self.link.code
        return Words(
            heard.users.new_zeros(*shape, code.information_bits),
            heard.users.new_zeros(shape, dtype=torch.bool),
            heard.variance.new_zeros(*shape, code.length),
        )

    def decode(self, heard: DetectedSymbols, words: Words, llr: Tensor | None = None) -> Words:
        """Decode the words that have not passed, from the data's `llr` (U, T - R, b) if given."""
        if llr is None:
            llr = bit_ratios(self.constellation, self._scores(heard))
        failed = (~words.passed).nonzero(as_tuple=True)
        before = self.link.to_words(llr, heard.users)[failed]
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
        self, heard: DetectedSymbols, words: Words, most: int
    ) -> tuple[DetectedSymbols, Words, Tensor]:
        """Try up to `most` other turns, likeliest first, for each user of whom no word passed.

        A user keeps the first turn under which a word passes, or else the likeliest turn.

        Returns:
            The symbols with that turn removed, the words, and the posterior mean (U,) of the
            remaining turn. The last matters only for users of whom no word passes.
        """
        left = torch.ones_like(heard.symbols[:, 0])
        lost = (~words.passed.any(1)).nonzero().squeeze(1)
        if len(lost) == 0:
            return heard, words, left
        asked, best = frames_of(heard, lost), frames_of(words, lost)
        turns = torch.as_tensor(np.exp(1j * self.angles)).to(heard.symbols)
        odds = self._log_odds(asked, turns)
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
            tried = frames_of(asked, rows).turned_back(turns[places[rows], None])
            found = self.decode(tried, frames_of(best, rows))
            support[rows, places[rows]] = gained = self._support(tried, found)
            score = prior[rows] + gained
            better = (found.passed.any(1) | (score > top[rows])).nonzero().squeeze(1)
            for kept, new in zip((chosen, top, *best), (places[rows], score, *found), strict=True):
                kept[rows[better]] = new[better]
        support = torch.where(support.isinf(), support.amin(1, keepdim=True), support)  # untried
        left[lost] = ((odds + support).softmax(1) * turns).sum(1) * turns[chosen].conj()
        symbols = asked.turned_back(turns[chosen, None]).symbols
        return (
            heard._replace(symbols=heard.symbols.index_copy(0, lost, symbols)),
            Words(*(old.index_copy(0, lost, new) for old, new in zip(words, best, strict=True))),
            left,
        )

    def expected_symbols(self, heard: DetectedSymbols, words: Words) -> tuple[Tensor, Tensor]:
        """E[x] (U, T) and the sum of E|x|² (U,). Those of a word that passed are its points."""
        means, power = point_moments(self.constellation, self._joint_scores(heard, words))
        energies = power.sum(1) + heard.reference.abs().square().sum(1)
        return torch.cat([heard.reference, means], 1), energies

    def _scores(self, heard: DetectedSymbols) -> Tensor:
        return point_scores(self.constellation, heard.data, heard.variance)

    def _joint_scores(self, heard: DetectedSymbols, words: Words) -> Tensor:
        extrinsic = self.link.from_words(words.extrinsic, heard.users)
        return self._scores(heard) + point_priors(self.constellation, extrinsic)

    def _support(self, heard: DetectedSymbols, words: Words) -> Tensor:
        """How much likelier the decoder's output makes the symbols (U,), as weighted log odds."""
        gain = self._joint_scores(heard, words).logsumexp(1) - self._scores(heard).logsumexp(1)
        return _TRUST * gain.sum(1)

    def _log_odds(self, heard: DetectedSymbols, turns: Tensor) -> Tensor:
        """The log odds (U, turns) of each turn against the likeliest, without using the code."""
        data = [
            self._scores(heard.turned_back(turn)).logsumexp(1).sum(1)
            for turn in turns[: self.steps]  # further turns repeat these, by symmetry
        ]
        known = heard.symbols[:, : heard.reference.shape[1]] * heard.reference.conj()
        odds = 2 * (known.sum(1, keepdim=True) * turns.conj()).real / heard.variance
        odds = odds + torch.stack(data, 1).repeat(1, self.order)
        return odds - odds.amax(1, keepdim=True)
