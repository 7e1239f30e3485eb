"""A receiver that uses the alphabet, and so takes each user's scale from all T symbols."""

from typing import Any

import torch
from torch import Tensor

from ntfas_torch.checks import whole_number
from ntfas_torch.linalg import energy, positive, real_diagonal, row_gram
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.solvers.alphabet import Alphabet
from ntfas_torch.solvers.first_stage import MOST_LAYERS
from ntfas_torch.solvers.learned import Learned, extrapolate
from ntfas_torch.solvers.parafac import Channels
from ntfas_torch.solvers.problem import Batch, Solution
from ntfas_torch.solvers.updates import Updates, correlate, detect


class RefinedReceiver(BALSReceiver):
    """Stage 1 of BALS, then expectation-maximisation over the points of the modulation.

    1. Fit H and G to Phi, with the ports weighted by their visits, and detect X again.
    2. Take each user's scale and phase from all its symbols. A rotation stays open.
    3. In each round, fit Phi, H and G to the symbols' posterior means, and detect X again.
    4. Let the reference pick the rotation: the likeliest for X, the posterior mean for G.

    `estimate.llr` (..., K, T, bits) holds log P(1)/P(0), with the doubt about the rotation in it.
    Its first R columns belong to the reference. Values saturate near ±40.

    Args:
        schedule: as for `BALSReceiver`.
        modulation: a name such as "16psk", or points of unit mean energy in label order. The
            reference must be in the same units.
        rounds: of step 3.
        init: as for `BALSReceiver`, but "algebraic" by default.
        **options: those of `BALSReceiver`. With `layers` and `learnable`, each round also learns
            a "relaxation" of Phi and a "temperature" for the posteriors.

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
        name, points = self.constellation.name, torch.tensor(self.constellation.points)
        modulation = points if name == "custom" else name
        return {**super().options(), "modulation": modulation, "rounds": self.rounds}

    def _solve(self, batch: Batch, updates: Updates) -> Solution:
        samples, reference = batch.samples, batch.reference
        alphabet, learned = Alphabet(self.constellation, samples), self.learned(samples)
        factors = self.first_stage(batch, updates)

        def fit(channel: Tensor, start: Channels | None) -> tuple[Channels, Tensor, Tensor]:
            """H and G, the symbols that they detect, and those symbols' noise variance."""
            noise_share = factors.noise_variance / batch.energy if start is None else None
            channels = self._separate(channel, updates, noise_share, weighted=True, start=start)
            detection = detect(samples, updates.adjoint(channels.composite(updates.phases)))
            variance = factors.noise_variance[:, None] * real_diagonal(detection.covariance)
            return channels, detection.symbols, variance.unsqueeze(-1)

        level = positive(energy(factors.symbols, 1) / samples.shape[-1]).sqrt()
        channel = factors.channel * level[:, :, None, None]
        channels, symbols, variance = fit(channel, None)
        gain = alphabet.gain(symbols, variance, reference)
        channel = channel * gain.unsqueeze(-1)
        channels = channels.scaled(gain)
        symbols, variance = symbols * gain.reciprocal(), variance / gain.abs().square()

        for index in range(self.rounds):
            if "temperature" in learned:
                variance = variance * learned["temperature"][index].exp()
            beliefs = alphabet.beliefs(symbols, variance, reference)
            means, energies = alphabet.expected_symbols(beliefs, reference)
            gram = row_gram(means)
            gram = gram + torch.diag_embed(energies - real_diagonal(gram))
            update = updates.channel(correlate(samples, means), gram)
            channel = extrapolate(update, channel, learned.get("round_relaxation"), index)
            channels, symbols, variance = fit(channel, channels)

        beliefs = alphabet.beliefs(symbols, variance, reference)
        likeliest = alphabet.turns.take(beliefs.rotations.argmax(-1, keepdim=True))
        channels = channels.scaled(alphabet.mean_turn(beliefs))
        return Solution(
            symbols * likeliest.conj(),
            channels.ris_to_bs,
            channels.user_to_ris,
            factors.iterations,
            factors.converged & channels.converged,
            factors.noise_variance,
            alphabet.log_likelihood_ratios(beliefs),
            channels.direct,
        )
