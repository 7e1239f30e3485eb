"""Expectation-maximisation for channels that move: fit them to soft symbols, and detect again."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.least_squares import correlate, detect
from ntfas_torch.bals.problem import Batch
from ntfas_torch.linalg import energy, inner, positive, real_diagonal, unit_phase
from ntfas_torch.solvers.em.alphabet import Alphabet, Beliefs
from ntfas_torch.solvers.em.step import expected_gram
from ntfas_torch.solvers.tracking.acquisition import Acquisition, log_density, ramp, scatter
from ntfas_torch.solvers.tracking.channel_fit import Sounding, Track, Tracker, own_residual

_DEVIATIONS = 5
"""A misfit counts once it is this far above what noise explains."""
_TOLERABLE_MISFIT = 0.01
"""Of a user's reflected power, beyond what noise explains."""
_TOLERABLE_SCATTER = 1e-3
"""Of the symbols around their points, beyond what noise explains."""
_STALE = 0.02
"""What the offsets' last step may move the symbols by, in units of a fitted gain's variance."""


class TrackState(NamedTuple):
    """The channels of B frames, and the symbols that they detect."""

    symbols: Tensor  # (B, K, T), with the offset taken out
    variance: Tensor  # (B, K, 1), of the noise in them
    track: Track
    noise_variance: Tensor  # (B,)
    iterations: Tensor  # (B,)
    converged: Tensor  # (B,): the channels settled, and explain the frame


class TrackRounds:
    """The step for `iterate`, and the fit that it starts from."""

    def __init__(self, tracker: Tracker, alphabet: Alphabet) -> None:
        self.tracker, self.alphabet = tracker, alphabet
        self._slots = math.prod(tracker.updates.schedule.frame_shape[:2])

    def start(self, batch: Batch, found: Acquisition) -> TrackState:
        """A rough fit at the highest Doppler shift, which holds for all lower ones."""
        sounding = self._sounding(batch, *found)
        track, passes = self.tracker.start(sounding, found.cfo)
        return self._detect(batch, sounding, found.noise_variance, track, passes, passes > 0)

    def __call__(self, index: int, batch: Batch, last: TrackState) -> tuple[TrackState, Tensor]:
        symbols, variance = self._rescaled(batch, last)
        beliefs = self.alphabet.beliefs(symbols, variance, batch.reference)
        fit = self.refit(batch, *self.alphabet.expected_symbols(beliefs, batch.reference), last)
        with torch.no_grad():
            # The symbols were fitted with the turn that the earlier offsets give within a slot.
            stale = (2 * math.pi * (fit.track.cfo - last.track.cfo) / self._slots).square() / 3
            is_fresh = (stale * symbols.shape[-1] < _STALE * fit.variance[..., 0]).all(1)
            beliefs = self.alphabet.beliefs(fit.symbols, fit.variance, batch.reference)
            return fit, is_fresh & is_on_points(self.alphabet, beliefs, batch, fit, strict=True)

    def refit(self, batch: Batch, means: Tensor, energies: Tensor, last: TrackState) -> TrackState:
        """The fit to symbols with the means (B, K, T) and the summed energies (B, K).

        They are without the offset, and in any rotation: the channels follow it.
        """
        turn = unit_phase((last.symbols * means.conj()).sum(-1))[..., None, None, None]
        track, noise = last.track._replace(mixing=last.track.mixing * turn), last.noise_variance
        sounding = self._sounding(batch, means, energies, track.cfo, noise)
        track, passes, settled = self.tracker.fit(sounding, track)
        return self._detect(batch, sounding, noise, track, last.iterations + passes, settled)

    def _rescaled(self, batch: Batch, fit: TrackState) -> tuple[Tensor, Tensor]:
        """The symbols and their variance, with each user's gain found anew if that is likelier.

        The first gain was taken while the users were still mixed, and can lie halfway between two
        points, from where the rounds alone do not move.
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
        misfit = energy(own_residual(sounding, track), 3) / rows
        # As far as the misfit is more than noise, it is channel that the model lacks.
        unexplained = (1 - sounding.noise / positive(misfit)).clamp_min(0)[..., None, None, None]
        mixing = track.mixing + unexplained * (sounding.mixing - track.mixing)
        detection = detect(batch.samples, mixing.flatten(2).conj_physical())
        symbols = detection.symbols * ramp(-track.cfo, self._slots, length)
        variance = (noise[:, None] * real_diagonal(detection.covariance)).unsqueeze(-1)

        reflected = energy(track.user_to_ris * sounding.surface.unsqueeze(1), 3) / self._slots
        tolerable = _TOLERABLE_MISFIT * reflected
        fits_each = misfit < sounding.noise * (1 + _DEVIATIONS / rows**0.5) + tolerable
        # A user that was never found shows in no user's misfit, but stays in Y.
        residual = batch.energy - inner(detection.symbols, detection.matched)
        allowed = noise * ((rows - users) * length + _DEVIATIONS * rows)
        allowed = allowed + tolerable.sum(1) * rows * length
        allowed = allowed + 16 * torch.finfo(noise.dtype).eps * batch.energy
        converged = settled & fits_each.all(1) & (residual < allowed)
        return TrackState(symbols, variance, track, noise, passes, converged)


@torch.no_grad()
def is_on_points(
    alphabet: Alphabet, beliefs: Beliefs, batch: Batch, fit: TrackState, *, strict: bool = False
) -> Tensor:
    """Whether all users' symbols lie as near to the points as their noise allows (B,).

    Unless `strict`, there is a margin for a model that only nearly holds.
    """
    spread = scatter(fit.symbols, *alphabet.expected_symbols(beliefs, batch.reference))
    chance = fit.symbols.shape[-1] ** -0.5
    if strict:
        allowed = fit.variance * (1 + 3 * chance)
    else:
        allowed = fit.variance * (1.3 + _DEVIATIONS * chance) + _TOLERABLE_SCATTER
    return (spread < allowed).flatten(1).all(1)
