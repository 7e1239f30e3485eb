"""Finding the symbols and the frequency offsets before anything is known of the channels.

Whatever the surface, a direct link and the users do from slot to slot, the signal in
Y = A (X ∘ ramp) + noise has rank K. The ramp is the phase that the offsets add within a slot. So
we factor Y ≈ Z V, which leaves the small problem V = B (X ∘ ramp) + noise with a K x K matrix B.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.first_stage import noise_variance
from ntfas_torch.bals.loop import iterate
from ntfas_torch.bals.problem import Batch
from ntfas_torch.bals.starts import principal_rows
from ntfas_torch.linalg import (
    energy,
    phasor,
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
from ntfas_torch.solvers.tracking.subsets import either, revised

_KURTOSIS_PASSES = 5
_ROUNDS = 5
_SETTLED = 0.5
"""The rounds stop once they move a user's T symbols by this share of the noise in one of them."""
MOST_CLEAN_VARIANCE = 0.03
"""With more noise than this, symbols can seem to lie on the points while the users are mixed."""
_FIRST_INTERFERENCE = 0.01
"""The power of the other users that we assume to be in each user's first symbols."""


class Acquisition(NamedTuple):
    """Soft symbols with the offsets removed. Each user still has a phase ambiguity."""

    means: Tensor  # E[x] (B, K, T)
    energies: Tensor  # the sum of E|x|² (B, K)
    cfo: Tensor  # (B, K), on the grid of the search
    noise_variance: Tensor  # (B,)


class _Mixture(NamedTuple):
    """The K x K problem V = B (X ∘ ramp) + noise."""

    mixed: Tensor  # V (B, K, T)
    turns: Tensor  # the ramp (B, K, T)
    noise: Tensor  # its variance (B,)
    reference: Tensor  # (B, K, R)


class _Unmixed(NamedTuple):
    """A solution of that problem."""

    symbols: Tensor  # z (B, K, T), with the offsets removed
    variance: Tensor  # (B, K, 1), of z around the points
    thermal: Tensor  # (B, K, 1), the part of that variance that the receiver's noise explains
    unmix: Tensor  # B^-1 (B, K, K)
    cfo: Tensor
    means: Tensor
    energies: Tensor

    def log_likelihood(self, alphabet: Alphabet, reference: Tensor) -> Tensor:
        """log p(V) (B,), up to a constant."""
        # Without the floor, rounding would decide between equal results.
        density = log_density(alphabet, self.symbols, self.variance.clamp_min(1e-4), reference)
        volume = torch.linalg.slogdet(self.unmix.detach()).logabsdet
        return density.sum(1) + 2 * self.symbols.shape[-1] * volume


def ramp(cfo: Tensor, slots: int, symbols: int) -> Tensor:
    """The phase factors (B, K, T) that offsets (B, K) cause within one of a frame's `slots`."""
    times = torch.arange(symbols, device=cfo.device, dtype=cfo.dtype) / (slots * symbols)
    return rotation(cfo.unsqueeze(-1) * times)


def rotation(cycles: Tensor) -> Tensor:
    """exp(2 pi j cycles)."""
    return phasor(2 * math.pi * cycles)


def scatter(symbols: Tensor, means: Tensor, energies: Tensor) -> Tensor:
    """The mean of E|z - x|² (B, K, 1) for detected symbols z (B, K, T)."""
    doubt = (energies - energy(means, 1)).clamp_min(0)
    return (energy(symbols - means, 1) + doubt).unsqueeze(-1) / symbols.shape[-1]


@torch.no_grad()
def log_density(alphabet: Alphabet, symbols: Tensor, variance: Tensor, reference: Tensor) -> Tensor:
    """log p(z) (B, K) up to a constant, for symbols z (B, K, T) in any rotation."""
    precision, known = positive(variance).reciprocal(), reference.shape[-1]
    nearness = alphabet.constellation.closeness(symbols[..., known:], precision)
    nearest = nearness.amax(-2, keepdim=True)
    data = nearness.sub_(nearest).clamp_min_(-40).exp_().sum(-2).log() + nearest[..., 0, :]
    data = data - squared_magnitude(symbols[..., known:]) * precision
    rotated = reference.unsqueeze(2) * alphabet.rotations.unsqueeze(-1)
    references = (-energy(symbols[:, :, None, :known] - rotated, 1) * precision).logsumexp(-1)
    return data.sum(-1) + references + symbols.shape[-1] * precision[..., 0].log()


def acquire(batch: Batch, schedule: Schedule, alphabet: Alphabet, max_cfo: float) -> Acquisition:
    """Separate the users by their codes, and remove the remaining interference by EM.

    The codes fail if the channels move and two users' offsets make their codes alike. The kurtosis
    of the symbols still separates such users, but less precisely. So a frame whose symbols are not
    yet on the points also tries the kurtosis, and keeps the likelier result.
    """
    users, (_, rows, length) = schedule.users, batch.samples.shape
    right, left = principal_rows(batch.samples, users)
    left_gram = row_gram(left)
    residual = batch.energy - real_diagonal(left_gram).sum(-1)
    noise = noise_variance(residual, batch, users * (rows + length - users))
    to_orthonormal = whitener(left_gram)
    mixed = (to_orthonormal @ left_gram).conj() @ right
    search = CodeSearch(schedule, max_cfo, to_orthonormal @ left)

    every_frame = torch.arange(len(noise), device=noise.device)

    def decode(unmix: Tensor, frames: Tensor) -> _Unmixed:
        unmix, cfo = search.identify(unmix, frames)
        turns = ramp(cfo, rows // schedule.frame_shape[2], length)
        data = _Mixture(mixed[frames], turns, noise[frames], batch.reference[frames])
        return _decode(data, unmix, cfo, alphabet)

    def also_by_kurtosis(first: _Unmixed, by_codes: Tensor, frames: Tensor) -> _Unmixed:
        second = decode(_by_kurtosis(mixed[frames], by_codes), frames)
        before, after = (
            each.log_likelihood(alphabet, batch.reference[frames]) for each in (first, second)
        )
        # The second result has fitted K² more numbers, so it must be likelier by a margin.
        return either(after > before.nan_to_num(-math.inf) + users**2, second, first)

    by_codes = search.unmixing()
    found = decode(by_codes, every_frame)
    allowed = (found.thermal * (1 + 3 * length**-0.5)).clamp_max(MOST_CLEAN_VARIANCE)
    is_clean = (found.variance < allowed).flatten(1).all(1)
    found = revised(also_by_kurtosis, ~is_clean, found, found, by_codes, every_frame)
    return Acquisition(found.means, found.energies, found.cfo, noise)


def _by_kurtosis(mixed: Tensor, unmix: Tensor) -> Tensor:
    """An unmixing matrix W for which the rows of W V have an extreme kurtosis (FastICA).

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


def _decode(data: _Mixture, unmix: Tensor, cfo: Tensor, alphabet: Alphabet) -> _Unmixed:
    """Expectation-maximisation over the points of the modulation, with a free matrix B."""
    length = data.mixed.shape[-1]

    def detected(data: _Mixture, unmix: Tensor) -> tuple[Tensor, Tensor]:
        thermal = (data.noise[:, None] * energy(unmix, 1)).unsqueeze(-1)
        return (unmix @ data.mixed) * data.turns.conj(), thermal

    def step(index: int, data: _Mixture, last: _Unmixed) -> tuple[_Unmixed, Tensor]:
        beliefs = alphabet.beliefs(last.symbols, last.variance, data.reference)
        means, energies = alphabet.expected_symbols(beliefs, data.reference)
        sent = means * data.turns
        unmix = expected_gram(sent, energies) @ torch.linalg.inv_ex(data.mixed @ sent.mH).inverse
        symbols, thermal = detected(data, unmix)
        variance = scatter(symbols, means, energies).maximum(thermal)
        is_still = energy(symbols - last.symbols, 1) < _SETTLED * thermal[..., 0]
        done = is_still.all(1) & (index > 0)
        return _Unmixed(symbols, variance, thermal, unmix, last.cfo, means, energies), done

    unmix = unmix * positive(energy(unmix @ data.mixed, 1) / length).rsqrt().unsqueeze(-1)
    symbols, thermal = detected(data, unmix)
    unjudged = torch.zeros_like(data.noise, dtype=torch.bool)
    unmix = unmix / alphabet.gain(symbols, thermal + _FIRST_INTERFERENCE, data.reference, unjudged)
    symbols, thermal = detected(data, unmix)
    first = _Unmixed(symbols, thermal + _FIRST_INTERFERENCE, thermal, unmix, cfo, symbols, cfo)
    return iterate(step, data, first, _ROUNDS)[0]
