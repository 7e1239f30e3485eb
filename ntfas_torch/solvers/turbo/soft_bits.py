"""Soft demapping and mapping for symbols z = x + noise that have no phase ambiguity left."""

import math

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.linalg import (
    frame_energy,
    inner,
    inverse,
    positive,
    real_diagonal,
    row_gram,
    squared_magnitude,
)
from ntfas_torch.model.constellation import Constellation

_LEAST_LOG_ODDS = -40.0


def demap(received: Tensor, symbols: Tensor, constellation: Constellation) -> Tensor:
    """log P(1)/P(0) (F, K, T, bits) of any receiver's symbols (F, K, T), from Y (F, I, P, M, T).

    The symbols are treated as constellation points in Gaussian noise. A wrong scale or rotation is
    not corrected. Each user's noise variance is estimated from Y and the symbols alone, so neither
    the SNR nor the protocol is needed. A user whose symbols are all zero, as in a failed frame,
    gets ratios of zero.
    """
    samples = received.flatten(1, -2)
    peak = torch.linalg.vector_norm(torch.view_as_real(samples).flatten(1), math.inf, dim=1)
    samples = samples * positive(peak).reciprocal()[:, None, None]
    variance = symbol_variance(samples, symbols, constellation, frame_energy(samples))
    llr = bit_ratios(constellation, point_scores(constellation, symbols, variance))
    has_signal = (symbols != 0).any(-1)[..., None, None]
    return torch.where(has_signal, llr, 0).nan_to_num(0.0)


def symbol_variance(
    samples: Tensor, symbols: Tensor, constellation: Constellation, energy: Tensor
) -> Tensor:
    """The variance (B, K, 1) of the noise in symbols (B, K, T) that were detected from Y.

    Every protocol and effect leaves Y (B, rows, T), of `energy` (B,), as A X + noise. So A is
    fitted freely to the symbols, the residual gives sigma², and user k has sigma² (A^H A)^-1[k,k].
    This misses other errors, such as those of a poor channel estimate. So the result is never
    below the mean squared distance to the nearest points.
    """
    (rows, length), users = samples.shape[1:], symbols.shape[1]
    nearest = constellation.modulate(constellation.decide(symbols), symbols.dtype)
    variance = squared_magnitude(symbols - nearest).mean(-1)
    if min(rows, length) > users:
        spread = inverse(row_gram(symbols)).mT
        correlation = torch.bmm(symbols.conj_physical(), samples.mT)
        mixing = spread @ correlation
        residual = (energy - inner(mixing, correlation)).clamp_min(0)
        noise = residual[:, None] / ((rows - users) * (length - users))
        strength = real_diagonal(inverse(row_gram(mixing))).reciprocal()
        # The fitted A holds noise too, which makes each user look stronger.
        strength = (strength - (rows - users) * noise * real_diagonal(spread)).maximum(strength / 4)
        variance = variance.fmax(noise / strength)
    return variance.clamp_min(torch.finfo(variance.dtype).eps).unsqueeze(-1)


def point_scores(constellation: Constellation, symbols: Tensor, variance: Tensor) -> Tensor:
    """log p(z | point) (..., Q, T) up to a term in |z|, for z (..., T) and variance (..., 1)."""
    return constellation.closeness(symbols, positive(variance).reciprocal())


def bit_ratios(constellation: Constellation, scores: Tensor) -> Tensor:
    """log P(1)/P(0) (..., T, b) from `point_scores`. Values saturate near ±40."""
    odds = (scores - scores.amax(-2, keepdim=True)).clamp_min_(_LEAST_LOG_ODDS).exp_()
    bits = constellation.bit_table.T
    ones, zeros = (_table(np.concatenate([bits, 1 - bits]), odds) @ odds).log().chunk(2, -2)
    return (ones - zeros).mT


def point_priors(constellation: Constellation, llr: Tensor) -> Tensor:
    """log P(point) (..., Q, T), where its bits are independent with the ratios (..., T, b)."""
    all_zeros = torch.nn.functional.logsigmoid(-llr).sum(-1).unsqueeze(-2)
    return _table(constellation.bit_table, llr) @ llr.mT + all_zeros


def point_moments(constellation: Constellation, scores: Tensor) -> tuple[Tensor, Tensor]:
    """E[x] and E|x|² (..., T) under the log-probabilities (..., Q, T), normalised or not."""
    points = constellation.points
    moments = _table(np.stack([points.real, points.imag, np.abs(points) ** 2]), scores)
    real, imag, power = (moments @ scores.softmax(-2)).unbind(-2)
    return torch.complex(real, imag), power


def _table(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=like.dtype, device=like.device)
