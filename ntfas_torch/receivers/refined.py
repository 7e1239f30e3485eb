"""A receiver that uses the constellation, and so estimates each user's scale from all T symbols."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.bals.first_stage import MOST_LAYERS
from ntfas_torch.bals.learned import Learned
from ntfas_torch.bals.least_squares import LeastSquares, correlate, detect
from ntfas_torch.bals.loop import iterate
from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.problem import Batch, Factors, Solution
from ntfas_torch.bals.reference import reference_gain
from ntfas_torch.bals.step import Step
from ntfas_torch.checks import whole_number
from ntfas_torch.constants import constant
from ntfas_torch.linalg import energy, is_readable, positive
from ntfas_torch.model.constellation import Constellation, stored_modulation
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import System
from ntfas_torch.receivers.bals import BALSReceiver, joined
from ntfas_torch.solvers.em.alphabet import Alphabet
from ntfas_torch.solvers.em.step import EMState, EMStep, expected_gram


class RefinedReceiver(BALSReceiver):
    """Stage 1 of `BALSReceiver`, followed by expectation-maximisation (EM) with soft decisions.

    1. Fit H and G to Phi, with each port weighted by how often it is read, and detect X again.
    2. Estimate each user's amplitude and phase from all its symbols. A phase ambiguity remains,
       because the constellation looks the same after certain rotations.
    3. In each EM round, fit Phi, H and G to the symbols' posterior means, and detect X again.
    4. Resolve the phase ambiguity with the reference symbols. X gets the most likely rotation, and
       G gets the posterior mean of the rotation.

    The product of H and G may not fit a frame, for example under a frequency offset, or a direct
    link that the schedule does not allow for. Such a frame is detected with a less structured
    channel. The receiver warns if the frames seem to have another modulation.

    `estimate.llr` (..., K, T, bits) holds the log-likelihood ratios log P(1)/P(0). They include the
    uncertainty of the rotation, and saturate near ±40. The first R columns belong to the reference
    symbols.

    Args:
        schedule: as for `BALSReceiver`.
        modulation: a name such as "16psk", or points of unit mean energy in label order. The
            reference must be in the same units.
        rounds: the largest number of EM rounds. Without `layers`, a frame stops earlier if its soft
            decisions no longer change.
        init: as for `BALSReceiver`, but "algebraic" by default.
        **options: those of `BALSReceiver`. With `layers` and `learnable`, each round also learns
            a "relaxation" of Phi and a "temperature" for the posteriors. With your own `stage2`,
            the rounds detect X with Phi itself, and `stage2` is called once, after the last one.

    Example:
        >>> estimate = RefinedReceiver(schedule, modulation="16psk")(received, reference)
        >>> bits = estimate.llr > 0
    """

    def __init__(
        self,
        schedule: Schedule,
        modulation: Any = "16psk",
        *,
        rounds: int = 3,
        init: Any = "algebraic",
        **options: Any,
    ) -> None:
        super().__init__(schedule, init=init, **options)
        self.constellation = Constellation(modulation)
        self.rounds = whole_number("rounds", rounds, most=MOST_LAYERS)
        shapes = {
            "relaxation": {"round_relaxation": (self.rounds,)},
            "temperature": {"temperature": (self.rounds,)},
        }
        self.learned = Learned(shapes, self.parts)

    def options(self) -> dict[str, Any]:
        modulation = stored_modulation(self.constellation)
        return {**super().options(), "modulation": modulation, "rounds": self.rounds}

    def workspace(self, system: System) -> int:
        # The posteriors are real, and about three such arrays are alive at once.
        posteriors = system.users * system.symbols * len(self.constellation.points)
        return super().workspace(system) + 2 * posteriors

    def first_fit(self, batch: Batch, updates: LeastSquares) -> tuple[Solution, Solution]:
        """The solution without a decoder, and the state from which `refit` continues."""
        solution = self._solve(batch, updates)
        return solution, solution

    def refit(
        self,
        batch: Batch,
        updates: LeastSquares,
        means: Tensor,
        energies: Tensor,
        earlier: Solution,
    ) -> tuple[Solution, Solution]:
        """Fit the channels to a decoder's symbols, and detect X again, with no further rotation.

        Args:
            means: E[x] (B, K, T), in the true rotation.
            energies: the sums of E|x|² (B, K).
            earlier: the state that `first_fit` or `refit` last returned for the same frames.
        """
        channel = updates.channel(correlate(batch.samples, means), expected_gram(means, energies))
        factors = Factors(
            channel,
            detect(batch.samples, updates.adjoint(channel)).symbols,
            earlier.noise_variance,
            earlier.iterations,
            earlier.converged,
        )
        _, state = self._rounds(batch, updates).start(batch, factors)
        factors = factors._replace(symbols=state.symbols)
        solution = self._solution(state, factors, Step(batch, updates, {}))
        return solution, solution

    def _solve(self, batch: Batch, updates: LeastSquares) -> Solution:
        rounds, reference = self._rounds(batch, updates), batch.reference
        alphabet, may_stop = rounds.alphabet, self.first_stage.layers is None
        frames = Step(batch, updates, {})
        factors = _at_unit_power(self.first_stage.solve(batch, updates, memory=frames.memory)[0])
        known, state = rounds.start(batch, factors)
        gain = alphabet.gain(state.symbols, state.variance, reference, known.follows_model)
        state = state.scaled(gain)
        state, _, _ = iterate(rounds, known, state, self.rounds, stop_early=may_stop)
        symbols = state.symbols
        if not is_readable(symbols) or known.is_lost.any():
            lost = known.is_lost[:, None, None]  # these keep the symbols of BALS
            gain = torch.where(lost, reference_gain(factors.symbols, reference), 1)
            symbols = torch.where(lost, factors.symbols * gain.reciprocal(), symbols)
        if may_stop or is_readable(reference):
            alphabet.check(symbols, state.variance, reference, known.follows_model)

        beliefs = alphabet.beliefs(symbols, state.variance, reference)
        likeliest = alphabet.likeliest_rotation(beliefs)
        factors = factors._replace(symbols=symbols * likeliest.conj())
        solution = self._solution(
            state, factors, frames, likeliest, alphabet.mean_rotation(beliefs)
        )
        return solution._replace(llr=alphabet.log_likelihood_ratios(beliefs))

    def _solution(
        self,
        state: EMState,
        factors: Factors,
        frames: Step,
        likeliest: Tensor | None = None,
        mean_rotation: Tensor | None = None,
    ) -> Solution:
        """The result. Each user's likeliest and mean rotation (B, K, 1) are applied if given."""
        channels = self._final_channels(state, factors, frames, likeliest)
        if mean_rotation is not None:
            channels = channels.scaled(mean_rotation)
        return joined(factors, channels)

    def _final_channels(
        self, state: EMState, factors: Factors, frames: Step, rotation: Tensor | None = None
    ) -> Channels:
        """H and G of the last round. A user's stage 2 gets Phi with the `rotation` taken out."""
        if not self._has_own_stage2:
            return state.channels
        if rotation is None:
            rotation = torch.ones_like(factors.symbols[..., :1])
        factors = factors._replace(channel=state.channel * rotation.unsqueeze(-1))
        return self._second_stage(factors.Phi, frames.after(factors)).scaled(rotation.conj())

    def _rounds(self, batch: Batch, updates: LeastSquares) -> EMStep:
        separate = partial(self._separate, updates=updates, noise_share=None, weighted=True)
        alphabet = constant(Alphabet, batch.samples, self.constellation)
        learned = self.learned(batch.samples)
        return EMStep(updates, alphabet, None if self._has_own_stage2 else separate, learned)


def _at_unit_power(factors: Factors) -> Factors:
    level = positive(energy(factors.symbols, 1) / factors.symbols.shape[-1]).sqrt().unsqueeze(-1)
    return factors.scaled(level)
