"""Expectation-maximisation (EM) for channels that move.

Each round turns the detected symbols into soft decisions, fits the channels to those, and detects
the symbols again.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.least_squares import Detection, correlate, detect
from ntfas_torch.bals.loop import iterate
from ntfas_torch.bals.problem import Batch
from ntfas_torch.linalg import energy, inner, positive, row_gram, unit_phase
from ntfas_torch.solvers.em.alphabet import Alphabet, Beliefs
from ntfas_torch.solvers.em.step import expected_gram
from ntfas_torch.solvers.tracking.acquisition import Acquisition, log_density, ramp, scatter
from ntfas_torch.solvers.tracking.channel_fit import DEVIATIONS, Sounding, Track, Tracker, corrected

_TOLERABLE_MISFIT = 0.01
"""The share of a user's reflected power that the model may miss, beyond the noise."""
_TOLERABLE_SCATTER = 1e-3
"""The variance that the symbols may have around their points, beyond the noise."""
_MOST_BLIND_PASSES = 30
_BLIND_TOLERANCE = 1e-3
"""The blind passes stop once they move the symbols by this share of their variance."""
_STALE = 0.2
"""How far the offsets' last update may move the symbols, in variances of a fitted gain."""


class TrackState(NamedTuple):
    """The channels of B frames, and the symbols that they detect."""

    symbols: Tensor  # (B, K, T), with the offsets removed
    variance: Tensor  # (B, K, 1), of the noise in them
    track: Track
    noise_variance: Tensor  # (B,)
    iterations: Tensor  # (B,)
    converged: Tensor  # (B,): the channels settled, and explain the frame
    unexplained: Tensor | None = None  # (B,), the share of the reflected power that they miss
    cost: Tensor | None = None  # (B,), the part of -log p(Y) that does not depend on the points
    spread: Tensor | None = None  # (B, K, 1), of the symbols around the points, after a round

    @property
    def on_points(self) -> Tensor:
        """As `is_on_points`, after a round."""
        assert self.spread is not None
        return _is_noise(self.spread, self, strict=False)


class TrackRounds:
    """The rounds of EM. Calling the object takes one round, as a step for `iterate`."""

    def __init__(self, tracker: Tracker, alphabet: Alphabet) -> None:
        self.tracker, self.alphabet = tracker, alphabet
        self._slots = math.prod(tracker.updates.schedule.frame_shape[:2])

    def start(self, batch: Batch, found: Acquisition) -> TrackState:
        """A rough fit at the highest Doppler shift, whose curves also cover all lower ones."""
        sounding = self._sounding(batch, *found)
        track, passes = self.tracker.start(sounding, found.cfo, passes=1)
        return self._detect(batch, sounding, found.noise_variance, track, passes, passes > 0)

    def static_start(self, batch: Batch, symbols: Tensor, noise: Tensor) -> TrackState:
        """A rough fit that starts from a static receiver's symbols (B, K, T), with no offsets."""
        updates, cfo = self.tracker.updates, torch.zeros_like(symbols[..., 0].real)
        correlation, gram = correlate(batch.samples, symbols), row_gram(symbols)
        sounding = self.tracker.sounding(correlation, gram, noise)
        static = updates.adjoint(updates.channel(correlation, gram)).conj_physical()
        track, passes = self.tracker.start(sounding, cfo, static.view_as(sounding.mixing))
        return self._detect(batch, sounding, noise, track, passes, passes < 0)._replace(
            symbols=symbols
        )

    def blind_start(self, batch: Batch, fit: TrackState) -> TrackState:
        """A rough fit that makes no decisions: BALS with a moving channel, starting from `fit`.

        Wrong decisions and the channel that was fitted to them can confirm each other. Without
        the decisions, only the structure of the channel separates the users.
        """

        def step(index: int, batch: Batch, last: TrackState) -> tuple[TrackState, Tensor]:
            symbols, track = last.symbols, last.track
            sounding = self._sounding(
                batch, symbols, energy(symbols, 1), track.cfo, last.noise_variance
            )
            track, _ = self.tracker.one_pass(0, sounding, track)
            _, symbols, variance = self._symbols(
                batch, track.mixing, track.cfo, last.noise_variance
            )
            change = energy(symbols - last.symbols, 1) / symbols.shape[-1]
            is_still = change < _BLIND_TOLERANCE * (variance[..., 0] + _TOLERABLE_SCATTER)
            return last._replace(symbols=symbols, variance=variance, track=track), is_still.all(1)

        fastest = fit.track._replace(hypothesis=torch.zeros_like(fit.track.hypothesis))
        fit, passes, _ = iterate(step, batch, fit._replace(track=fastest), _MOST_BLIND_PASSES)
        return fit._replace(iterations=passes, converged=passes < 0)

    def __call__(self, index: int, batch: Batch, last: TrackState) -> tuple[TrackState, Tensor]:
        symbols, variance = self._rescaled(batch, last)
        beliefs = self.alphabet.beliefs(symbols, variance, batch.reference)
        means, energies = self.alphabet.expected_symbols(beliefs, batch.reference)
        # Once the symbols were right, another look at the Doppler shift would find the same.
        sounding = self._sounding(batch, means, energies, last.track.cfo, last.noise_variance)
        fit = self._refit(batch, sounding, means, last, keep=last.converged if index else None)
        with torch.no_grad():
            # The fit assumed the phase ramp of the earlier offsets, so those must still hold.
            stale = (2 * math.pi * (fit.track.cfo - last.track.cfo) / self._slots).square() / 3
            is_fresh = (stale * symbols.shape[-1] < _STALE * fit.variance[..., 0]).all(1)
            # Each user's evidence takes the others' fits as given, and so favours the last choice.
            is_fresh &= (fit.track.hypothesis == last.track.hypothesis) | ~sounding.is_coupled
            beliefs = self.alphabet.beliefs(fit.symbols, fit.variance, batch.reference)
            spread = scatter(fit.symbols, *self.alphabet.expected_symbols(beliefs, batch.reference))
        done = is_fresh & _is_noise(spread, fit, strict=True)
        return fit._replace(spread=spread), done

    def refit(self, batch: Batch, means: Tensor, energies: Tensor, last: TrackState) -> TrackState:
        """The fit to symbols with the means (B, K, T) and the summed energies (B, K).

        The symbols have the offsets removed. They may have any rotation: the channels follow it.
        """
        sounding = self._sounding(batch, means, energies, last.track.cfo, last.noise_variance)
        return self._refit(batch, sounding, means, last, keep=None)

    def log_likelihood(self, batch: Batch, fit: TrackState) -> Tensor:
        """log p(Y) (B,) under `fit`, up to a constant. It compares two fits of the same frames."""
        assert fit.cost is not None
        assert fit.spread is not None
        variance = fit.spread.maximum(fit.variance)
        density = log_density(self.alphabet, fit.symbols, variance, batch.reference)
        return (density.sum(1) - fit.cost).nan_to_num(-math.inf)

    def _refit(
        self, batch: Batch, sounding: Sounding, means: Tensor, last: TrackState, keep: Tensor | None
    ) -> TrackState:
        turn = unit_phase((last.symbols * means.conj()).sum(-1))[..., None, None, None]
        track, noise = last.track._replace(mixing=last.track.mixing * turn), last.noise_variance
        track, passes, settled = self.tracker.fit(sounding, track, keep)
        return self._detect(batch, sounding, noise, track, last.iterations + passes, settled)

    def _rescaled(self, batch: Batch, fit: TrackState) -> tuple[Tensor, Tensor]:
        """The symbols and their variance, with a new gain for each user where that is likelier.

        The first gain was estimated while the users were still mixed. It can put the symbols
        halfway between two points, and EM alone does not move them away from there.
        """
        symbols, variance, reference = fit.symbols, fit.variance, batch.reference
        gain = self.alphabet.gain(symbols, variance, reference, fit.converged)
        scaled = symbols * gain.reciprocal(), variance / gain.abs().square()
        kept, anew = (log_density(self.alphabet, *each, reference) for each in (fit[:2], scaled))
        is_better = (anew - 2 * symbols.shape[-1] * gain.abs().log()[..., 0] > kept).unsqueeze(-1)
        return scaled[0].where(is_better, symbols), scaled[1].where(is_better, variance)

    def _sounding(
        self, batch: Batch, means: Tensor, energies: Tensor, cfo: Tensor, noise: Tensor
    ) -> Sounding:
        sent = means * ramp(cfo, self._slots, means.shape[-1])
        correlation, gram = correlate(batch.samples, sent), expected_gram(sent, energies)
        return self.tracker.sounding(correlation, gram, noise)

    def _symbols(
        self, batch: Batch, mixing: Tensor, cfo: Tensor, noise: Tensor
    ) -> tuple[Detection, Tensor, Tensor]:
        """The detection with A, its symbols with the offsets removed, and their variance."""
        detection = detect(batch.samples, mixing.flatten(2).conj_physical())
        symbols = detection.symbols * ramp(-cfo, self._slots, batch.samples.shape[-1])
        variance = detection.symbol_variance(noise)
        return detection, symbols, variance

    def _detect(
        self,
        batch: Batch,
        sounding: Sounding,
        noise: Tensor,
        track: Track,
        passes: Tensor,
        settled: Tensor,
    ) -> TrackState:
        (_, rows, length), users = batch.samples.shape, track.cfo.shape[1]
        mixing, misfit = corrected(sounding, track.mixing)
        detection, symbols, variance = self._symbols(batch, mixing, track.cfo, noise)

        with torch.no_grad():
            reflected = energy(track.user_to_ris * sounding.surface.unsqueeze(1), 3) / self._slots
            # A user that was never found shows in no user's misfit, but stays in the residual.
            residual = batch.energy - inner(detection.symbols, detection.matched)
            residual = residual - 16 * torch.finfo(noise.dtype).eps * batch.energy
            left_in_y = residual - noise * ((rows - users) * length + DEVIATIONS * rows)
            left_in_a = misfit - sounding.noise * (1 + DEVIATIONS / rows**0.5)
            unexplained = (left_in_a / positive(reflected)).amax(1)
            unexplained = unexplained.maximum(
                left_in_y / positive(reflected.sum(1) * rows * length)
            )

            # The correction of A is a Gaussian error in the model, whose size was estimated.
            excess = (misfit / positive(sounding.noise)).clamp_min(1)
            assert track.penalty is not None
            cost = rows * (1 - 1 / excess + excess.log()).sum(1) + track.penalty
            cost = cost + (residual / noise).clamp_min((rows - users) * (length - users))
            cost = cost + length * torch.linalg.slogdet(detection.gram).logabsdet
        converged = settled & (unexplained < _TOLERABLE_MISFIT)
        return TrackState(symbols, variance, track, noise, passes, converged, unexplained, cost)


@torch.no_grad()
def is_on_points(
    alphabet: Alphabet, beliefs: Beliefs, batch: Batch, fit: TrackState, *, strict: bool = False
) -> Tensor:
    """Whether all users' symbols lie as near to the points as their noise allows (B,).

    Unless `strict`, there is a margin for a model that only nearly holds.
    """
    spread = scatter(fit.symbols, *alphabet.expected_symbols(beliefs, batch.reference))
    return _is_noise(spread, fit, strict)


def _is_noise(spread: Tensor, fit: TrackState, strict: bool) -> Tensor:
    chance = fit.symbols.shape[-1] ** -0.5
    if strict:
        allowed = fit.variance * (1 + 3 * chance)
    else:
        allowed = fit.variance * (1.3 + DEVIATIONS * chance) + _TOLERABLE_SCATTER
    return (spread < allowed).flatten(1).all(1)
