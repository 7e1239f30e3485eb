"""A receiver for users that move, and that have carrier frequency offsets."""

import math
import warnings
from functools import partial
from typing import Any

from torch import Tensor

from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.problem import Batch, Solution
from ntfas_torch.checks import real_number
from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.model.constellation import Constellation, stored_modulation
from ntfas_torch.model.effects import MOST_CYCLES
from ntfas_torch.model.offset_ambiguity import resolvable_offset
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import System
from ntfas_torch.receivers.base import Receiver
from ntfas_torch.receivers.refined import RefinedReceiver
from ntfas_torch.solvers.em.alphabet import Alphabet
from ntfas_torch.solvers.tracking.acquisition import acquire
from ntfas_torch.solvers.tracking.attempts import best_fit, is_out_of_reach
from ntfas_torch.solvers.tracking.channel_fit import Tracker, last_channels
from ntfas_torch.solvers.tracking.em import TrackRounds, TrackState, is_on_points
from ntfas_torch.solvers.tracking.motion import doppler_ladder, jakes_curves
from ntfas_torch.solvers.tracking.offset_search import offset_grid

_STATIC_ITERATIONS = 100
"""Under a frequency offset, the static receiver would otherwise run for a long time in vain."""


class TrackingReceiver(Receiver):
    """Detects the symbols with almost no channel model, and then fits channels that may move.

    1. Factor Y at rank K, find each user's carrier frequency offset on a grid, and separate the
       users by their codes and the modulation. This works however the channels change.
    2. Fit H, D, the offsets, and a G that follows Jakes' model to those symbols. Detect X again.
    3. Choose each frame's Doppler shift by its Bayesian evidence, and repeat step 2.
    4. If the result is in doubt, start again from the solution of `RefinedReceiver`, and if needed
       once more without decisions. Keep the result that explains the frame best.
    5. Resolve each user's phase ambiguity with the reference symbols.

    The channels are those at the start of the last slot. `estimate.cfo` (..., K) holds the offsets,
    which are removed from `estimate.symbols`. `estimate.llr` is as for `RefinedReceiver`.
    `estimate.converged` is false if the result does not explain the frame, as happens beyond the
    limits, or if the frame is too short and noisy for the result to be checked.

    Args:
        schedule: as for `BALSReceiver`. With `direct_link=True`, `estimate.direct` holds D.
        modulation: as for `RefinedReceiver`.
        max_cfo: the largest frequency offset to allow for, in cycles per frame.
        max_doppler: the largest Doppler shift to allow for, as f_D times the frame's length.

    Example:
        >>> estimate = TrackingReceiver(schedule, modulation="16psk")(received, reference)
        >>> estimate.cfo, estimate.converged
    """

    def __init__(
        self,
        schedule: Schedule,
        modulation: Any = "16psk",
        max_cfo: float = 1.0,
        max_doppler: float = 0.2,
    ) -> None:
        super().__init__(schedule)
        self.constellation = Constellation(modulation)
        self.max_cfo = real_number("max_cfo", max_cfo, 0, MOST_CYCLES)
        self.max_doppler = real_number("max_doppler", max_doppler, 0, MOST_CYCLES)
        self._slots = math.prod(schedule.frame_shape[:2])
        self._curves = [
            jakes_curves(each, self._slots) for each in doppler_ladder(self.max_doppler)
        ]
        with _without_warnings():
            self._static = RefinedReceiver(schedule, modulation, max_iterations=_STATIC_ITERATIONS)
        resolvable = resolvable_offset(schedule, self.max_cfo)
        if resolvable < self.max_cfo:
            warnings.warn(
                f"This schedule resolves frequency offsets up to {resolvable:g} cycles per frame, "
                f"and max_cfo is {self.max_cfo:g}. Beyond that, one user's code looks like its own "
                "or another's under a different offset, and frames are lost. Lower max_cfo, or "
                "raise system.blocks so that ports are revisited more often.",
                AccuracyWarning,
                stacklevel=2,
            )

    @property
    def modelled_effects(self) -> dict[str, float]:
        limits = {"hardware.cfo": self.max_cfo, "doppler": self.max_doppler}
        return super().modelled_effects | limits

    def options(self) -> dict[str, Any]:
        """The keyword arguments that build this receiver again."""
        modulation = stored_modulation(self.constellation)
        return {"modulation": modulation, "max_cfo": self.max_cfo, "max_doppler": self.max_doppler}

    def check_symbols(self, symbols: int) -> None:
        super().check_symbols(symbols)
        if symbols <= self.schedule.users:
            raise InputError(
                f"Tracking needs more symbols than users, to tell noise from motion, and has "
                f"{symbols} for {self.schedule.users}. Raise system.symbols."
            )

    def workspace(self, system: System) -> int:
        users, unknowns = system.users, self._curves[0].shape[1] * system.ris_elements
        search = 4 * len(offset_grid(self.max_cfo)) * users**3
        symbols = users * system.symbols * (2 * len(self.constellation.points) + 12)
        fit = (2 * system.blocks + 3 * users) * unknowns**2
        fit += 12 * users * (self._slots * system.ris_elements + 2 * system.rows)
        # A restart works on a copy of its frames.
        return system.rows * system.symbols + symbols + max(search, fit)

    def first_fit(self, batch: Batch, updates: LeastSquares) -> tuple[Solution, TrackState]:
        """The solution without a decoder, and the state from which `refit` continues."""
        rounds = self._rounds(batch, updates)
        found = acquire(batch, updates.schedule, rounds.alphabet, self.max_cfo)
        fit = best_fit(rounds, batch, found, partial(self._static_solution, updates=updates))
        rounds.alphabet.check(fit.symbols, fit.variance, batch.reference, fit.converged)
        return self._solution(batch, fit, rotate=True), fit

    def refit(
        self,
        batch: Batch,
        updates: LeastSquares,
        means: Tensor,
        energies: Tensor,
        earlier: TrackState,
    ) -> tuple[Solution, TrackState]:
        """As `RefinedReceiver.refit`."""
        fit = self._rounds(batch, updates).refit(batch, means, energies, earlier)
        return self._solution(batch, fit, rotate=False), fit

    def _solution(self, batch: Batch, fit: TrackState, rotate: bool) -> Solution:
        """The result. With `rotate`, the reference resolves each user's phase ambiguity."""
        alphabet = Alphabet(self.constellation, batch.samples)
        beliefs = alphabet.beliefs(fit.symbols, fit.variance, batch.reference)
        if not rotate:
            first = (alphabet.rotations == 1).to(fit.variance)
            beliefs = beliefs._replace(rotations=first.expand_as(beliefs.rotations))
        on_points = fit.on_points if rotate else is_on_points(alphabet, beliefs, batch, fit)
        converged = fit.converged & on_points & ~is_out_of_reach(batch, fit)
        channels = last_channels(fit.track, converged, self.schedule.direct_link)
        channels = channels.scaled(alphabet.mean_rotation(beliefs))
        likeliest = alphabet.likeliest_rotation(beliefs)
        return Solution(
            fit.symbols * likeliest.conj(),
            channels.ris_to_bs,
            channels.user_to_ris,
            fit.iterations,
            converged,
            fit.noise_variance,
            alphabet.log_likelihood_ratios(beliefs),
            channels.direct,
            fit.track.cfo,
        )

    def _solve(self, batch: Batch, updates: LeastSquares) -> Solution:
        return self.first_fit(batch, updates)[0]

    def _static_solution(self, batch: Batch, updates: LeastSquares) -> Solution:
        with _without_warnings():
            return self._static.first_fit(batch, updates)[0]

    def _rounds(self, batch: Batch, updates: LeastSquares) -> TrackRounds:
        tracker = Tracker(updates, self._curves, self.max_cfo)
        return TrackRounds(tracker, Alphabet(self.constellation, batch.samples))


def _without_warnings() -> warnings.catch_warnings:
    """The static receiver's warnings would repeat ours, or would judge only the hardest frames."""
    return warnings.catch_warnings(action="ignore", category=AccuracyWarning)
