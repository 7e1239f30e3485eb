"""One EM round: fit the channels to the soft symbols, and detect the symbols again.

The channel that H and G give has few unknowns, so it detects best where the model holds. Where the
model does not hold, that channel mixes the users. Such frames are detected with a free A, which is
a matrix with no structure.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.learned import extrapolate
from ntfas_torch.bals.least_squares import LeastSquares, correlate, detect
from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.problem import Batch, Factors
from ntfas_torch.bals.second_stage import channel_unknowns
from ntfas_torch.linalg import energy, is_readable, positive, real_diagonal, row_gram
from ntfas_torch.solvers.em.alphabet import Alphabet
from ntfas_torch.solvers.misfit import free_adjoint, misfit

_MISFIT_DEVIATIONS = 8.0
_LOST_SHARE = 0.25
"""If stage 1 leaves this share of the signal unexplained, EM may confuse one user with another."""
_SETTLED = 0.05
"""EM stops when another round would change the fit by less than this, in noise variances."""
_LEAST_RATE = 1e-3
"""Confident decisions can be wrong, so a large change is always followed by another round."""


class EMData(NamedTuple):
    """The values that do not change from round to round."""

    samples: Tensor  # Y (B, I*P*M, T)
    reference: Tensor  # (B, K, R)
    noise_variance: Tensor  # (B,)
    follows_model: Tensor  # (B,), whether H and G explain all but noise
    is_lost: Tensor  # (B,), whether even the unstructured Phi is far from explaining Y


class EMState(NamedTuple):
    """The fields of `Channels`, the Phi that they were fitted to, and the symbols detected then."""

    ris_to_bs: Tensor
    user_to_ris: Tensor
    converged: Tensor
    direct: Tensor | None
    channel: Tensor  # (B, K, N, P)
    symbols: Tensor  # (B, K, T)
    variance: Tensor  # (B, K, 1), of the symbols' noise

    @property
    def channels(self) -> Channels:
        return Channels(*self[:4])

    def scaled(self, gain: Tensor) -> "EMState":
        """With each user's `gain` (B, K, 1) moved from the symbols to the channel."""
        return EMState(
            *self.channels.scaled(gain),
            self.channel * gain.unsqueeze(-1),
            self.symbols * gain.reciprocal(),
            self.variance / gain.abs().square(),
        )


class EMStep:
    """The step for `iterate`, and the fit that it starts from.

    Args:
        separate: stage 2, as `separate(channel, noise_share=, start=)`. With None, the rounds
            use Phi as it is, and the states hold no H and G.
        learned: the weights of an unrolled receiver.
    """

    def __init__(
        self,
        updates: LeastSquares,
        alphabet: Alphabet,
        separate: Callable[..., Channels] | None,
        learned: dict[str, Tensor],
    ) -> None:
        self.updates, self.alphabet = updates, alphabet
        self.separate, self.learned = separate, learned

    def start(self, batch: Batch, factors: Factors) -> tuple[EMData, EMState]:
        """Split Phi, and detect X again. A frame that this does not fit keeps its `factors`' X."""
        noise, schedule = factors.noise_variance, self.updates.schedule
        channels, adjoint = self._fitted(factors.channel, noise_share=noise / batch.energy)
        fit = detect(batch.samples, adjoint, look_ahead=True)
        assert fit.correlation is not None

        unknowns = channel_unknowns(schedule)
        if self.separate is None:
            unknowns = factors.channel.shape[1:].numel()
        found = misfit(batch.energy, adjoint, fit.symbols, fit.correlation, unknowns)
        follows = ~found.exceeds(_MISFIT_DEVIATIONS)
        symbols = torch.where(follows[:, None, None], fit.symbols, factors.symbols)
        variance = fit.symbol_variance(noise)
        size = batch.samples.shape[1:].numel()
        is_lost = noise - found.noise > _LOST_SHARE * (batch.energy / size - found.noise)
        known = EMData(batch.samples, batch.reference, noise, follows, is_lost & ~follows)
        return known, EMState(*channels, factors.channel, symbols, variance)

    def __call__(self, index: int, known: EMData, last: EMState) -> tuple[EMState, Tensor]:
        updates, variance = self.updates, last.variance
        if "temperature" in self.learned:
            variance = variance * self.learned["temperature"][index].exp()
        beliefs = self.alphabet.beliefs(last.symbols, variance, known.reference)
        means, energies = self.alphabet.expected_symbols(beliefs, known.reference)

        correlation, gram = correlate(known.samples, means), expected_gram(means, energies)
        channel = updates.channel(correlation, gram)
        channel = extrapolate(channel, last.channel, self.learned.get("round_relaxation"), index)
        channels, adjoint = self._fitted(channel, start=last.channels)

        follows = known.follows_model[:, None, None]
        if not (is_readable(follows) and follows.all()):
            adjoint = torch.where(follows, adjoint, free_adjoint(correlation, gram, adjoint))
        fit = detect(known.samples, adjoint)

        # If the model does not hold, the symbols' error is more than noise, so it is measured too.
        length = means.shape[-1]
        posterior_variance = (energies - energy(means, 1)).clamp_min(0).unsqueeze(-1) / length
        measured = posterior_variance + energy(fit.symbols - means, 1).unsqueeze(-1) / length
        variance = fit.symbol_variance(known.noise_variance)
        variance = torch.where(follows, variance, variance.maximum(measured))
        state = EMState(*channels, channel, fit.symbols, variance)
        return state, _has_settled(state, last, posterior_variance)

    def _fitted(self, channel: Tensor, **options: Any) -> tuple[Channels, Tensor]:
        """H and G for Phi (B, K, N, P), and the A^H (B, K, I*P*M) that they give."""
        if self.separate is None:
            empty_h, empty_g = channel[:, 0, :, :0], channel[:, :, 0, :0].mT
            converged = torch.ones_like(channel[:, 0, 0, 0], dtype=torch.bool)
            return Channels(empty_h, empty_g, converged), self.updates.adjoint(channel)
        channels = self.separate(channel, **options)
        return channels, self.updates.adjoint(channels.composite(self.updates.phases))


def expected_gram(means: Tensor, energies: Tensor) -> Tensor:
    """E[X X^H] (B, K, K), from E[x] (B, K, T) and the sums of E|x|² (B, K)."""
    gram = row_gram(means)
    return gram + torch.diag_embed(energies - real_diagonal(gram))


@torch.no_grad()
def _has_settled(state: EMState, last: EMState, posterior_variance: Tensor) -> Tensor:
    """Whether another round would leave the soft decisions as they are (B,).

    The derivative of a posterior mean by its detected symbol is `posterior_variance` divided by the
    noise variance.
    """
    precision = positive(state.variance).reciprocal()
    step = energy(state.symbols - last.symbols, 1).unsqueeze(-1) * precision
    return ~((step * (posterior_variance * precision + _LEAST_RATE)).sum((1, 2)) > _SETTLED)
