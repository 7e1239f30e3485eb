"""The symbols and the offsets, before anything is known of the channels.

Whatever the surface, a direct link and the users do from slot to slot, Y = A (X ∘ ramp) + noise
has rank K. So Y ≈ Z V leaves V = B (X ∘ ramp) + noise, with B of only K x K.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.first_stage import noise_variance
from ntfas_torch.bals.problem import Batch
from ntfas_torch.bals.starts import principal_rows
from ntfas_torch.linalg import (
    energy,
    positive,
    real_diagonal,
    row_gram,
    squared_magnitude,
    whitener,
)
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.solvers.em.alphabet import Alphabet
from ntfas_torch.solvers.em.step import expected_gram
from ntfas_torch.solvers.tracking.offset_search import CodeSearch

_KURTOSIS_PASSES = 5
_ROUNDS = 4
_FIRST_INTERFERENCE = 0.01
"""What a start is taken to leave of the other users in each user's symbols."""


class Acquisition(NamedTuple):
    """Soft symbols, without the offset. Each user's rotation is still open."""

    means: Tensor  # E[x] (B, K, T)
    energies: Tensor  # the sum of E|x|² (B, K)
    cfo: Tensor  # (B, K), on the grid of the search
    noise_variance: Tensor  # (B,)


def ramp(cfo: Tensor, slots: int, symbols: int) -> Tensor:
    """The turn (B, K, T) of offsets (B, K) within one of a frame's `slots`."""
    times = torch.arange(symbols, device=cfo.device, dtype=cfo.dtype) / (slots * symbols)
    return turn(cfo.unsqueeze(-1) * times)


def turn(cycles: Tensor) -> Tensor:
    """exp(2 pi j cycles), several times as fast as the complex exponential."""
    angle = 2 * math.pi * cycles
    return torch.complex(angle.cos(), angle.sin())


def scatter(symbols: Tensor, means: Tensor, energies: Tensor) -> Tensor:
    """The mean of E|z - x|² (B, K, 1) for detected symbols z (B, K, T)."""
    doubt = (energies - energy(means, 1)).clamp_min(0)
    return (energy(symbols - means, 1) + doubt).unsqueeze(-1) / symbols.shape[-1]


@torch.no_grad()
def log_density(alphabet: Alphabet, symbols: Tensor, variance: Tensor, reference: Tensor) -> Tensor:
    """log p(z) (B, K) up to a constant, for z (B, K, T) in any rotation, with that noise."""
    precision, known = positive(variance).reciprocal(), reference.shape[-1]
    nearness = alphabet.constellation.closeness(symbols[..., known:], precision)
    nearest = nearness.amax(-2, keepdim=True)
    data = nearness.sub_(nearest).clamp_min_(-40).exp_().sum(-2).log() + nearest[..., 0, :]
    data = data - squared_magnitude(symbols[..., known:]) * precision
    turned = reference.unsqueeze(2) * alphabet.turns.unsqueeze(-1)
    references = (-energy(symbols[:, :, None, :known] - turned, 1) * precision).logsumexp(-1)
    return data.sum(-1) + references + symbols.shape[-1] * precision[..., 0].log()


def acquire(batch: Batch, schedule: Schedule, alphabet: Alphabet, max_cfo: float) -> Acquisition:
    """Unmix V by the codes, and let the alphabet take out what they leave.

    The codes fail where two users' offsets make them alike while the channels move. The symbols'
    kurtosis does not, but is coarser, so each frame tries both and keeps the likelier result.
    """
    users, (_, rows, length) = schedule.users, batch.samples.shape
    right, left = principal_rows(batch.samples, users)
    left_gram = row_gram(left)
    residual = batch.energy - real_diagonal(left_gram).sum(-1)
    noise = noise_variance(residual, batch, users * (rows + length - users))
    to_orthonormal = whitener(left_gram)
    mixed = (to_orthonormal @ left_gram).conj() @ right
    search = CodeSearch(schedule, max_cfo, to_orthonormal @ left)

    def decode(unmix: Tensor) -> tuple[Acquisition, Tensor]:
        unmix, cfo = search.identify(unmix)
        turns = ramp(cfo, rows // schedule.frame_shape[2], length)
        means, energies, likelihood = _decode(mixed, unmix, turns, noise, alphabet, batch.reference)
        return Acquisition(means, energies, cfo, noise), likelihood

    by_codes = search.unmixing()
    first, first_likelihood = decode(by_codes)
    second, second_likelihood = decode(_by_kurtosis(mixed, by_codes))
    # The second has fitted K² more numbers to the symbols, and must gain more than those do.
    is_second = second_likelihood > first_likelihood.nan_to_num(-math.inf) + users**2
    return Acquisition(
        *(
            torch.where(is_second.view(-1, *[1] * (one.ndim - 1)), other, one)
            for one, other in zip(first, second, strict=True)
        )
    )


def _by_kurtosis(mixed: Tensor, unmix: Tensor) -> Tensor:
    """W after fixed-point steps towards rows of W V of extreme kurtosis (FastICA).

    All steps but the last two keep the rows uncorrelated, so that no two find the same user.
    """
    length = mixed.shape[-1]
    to_white = whitener(row_gram(mixed) / length)
    white = to_white @ mixed
    rows = unmix @ mixed @ white.mH
    for left in reversed(range(_KURTOSIS_PASSES)):
        rows = rows * positive(energy(rows, 1)).rsqrt().unsqueeze(-1)
        if left > 0:
            rows = whitener(row_gram(rows)) @ rows
        symbols = rows @ white
        pseudo_variance = (symbols * symbols).mean(-1, keepdim=True)
        scores = symbols * (2 - squared_magnitude(symbols)) + pseudo_variance * symbols.conj()
        rows = scores @ white.mH
    return rows @ to_white


def _decode(
    mixed: Tensor,
    unmix: Tensor,
    turns: Tensor,
    noise: Tensor,
    alphabet: Alphabet,
    reference: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Expectation-maximisation with B free: E[x], the sum of E|x|², and log p(V) (B,)."""
    length, back = mixed.shape[-1], turns.conj_physical()

    def detected(unmix: Tensor) -> tuple[Tensor, Tensor]:
        return (unmix @ mixed) * back, (noise[:, None] * energy(unmix, 1)).unsqueeze(-1)

    unmix = unmix * positive(energy(unmix @ mixed, 1) / length).rsqrt().unsqueeze(-1)
    symbols, thermal = detected(unmix)
    unjudged = torch.zeros_like(noise, dtype=torch.bool)
    unmix = unmix / alphabet.gain(symbols, thermal + _FIRST_INTERFERENCE, reference, unjudged)
    symbols, thermal = detected(unmix)
    variance = thermal + _FIRST_INTERFERENCE
    for index in range(_ROUNDS + 1):
        beliefs = alphabet.beliefs(symbols, variance, reference)
        means, energies = alphabet.expected_symbols(beliefs, reference)
        if index == _ROUNDS:
            break
        sent = means * turns
        unmix = expected_gram(sent, energies) @ torch.linalg.inv_ex(mixed @ sent.mH).inverse
        symbols, thermal = detected(unmix)
        variance = scatter(symbols, means, energies).maximum(thermal)

    # Without the floor, rounding would decide between equal results.
    density = log_density(alphabet, symbols, variance.clamp_min(1e-4), reference).sum(1)
    return means, energies, density + 2 * length * torch.linalg.slogdet(unmix.detach()).logabsdet
