"""Likelihood ratios for receivers that give none."""

import math

import torch
from torch import Tensor

from ntfas_torch.linalg import positive
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.solvers.turbo.soft_bits import bit_ratios, point_scores, symbol_variance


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
    energy = torch.linalg.vector_norm(torch.view_as_real(samples).flatten(2), dim=2).square().sum(1)
    variance = symbol_variance(samples, symbols, constellation, energy)
    llr = bit_ratios(constellation, point_scores(constellation, symbols, variance))
    has_signal = (symbols != 0).any(-1)[..., None, None]
    return torch.where(has_signal, llr, 0).nan_to_num(0.0)
