"""Sparse Bayesian learning on the beams, unrolled into a fixed number of trainable steps.

The prior is g = sum_b x_b a_b, with an independent Gaussian x_b of the power p_b for each beam a_b.
With d_b = A a_b and C the covariance of z, a step moves each power towards the likeliest one:

    p_b <- p_b (|d_b^H C^-1 z|² / d_b^H C^-1 d_b)^(1/2)

Only the strongest beams enter C one by one. All others enter together, as an average user of the
site with their total power. A step then solves one small system, whatever the surface's size.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ntfas_torch.linalg import energy, identity_like, positive, squared_magnitude, whitener
from ntfas_torch.solvers.site.beams import Beams
from ntfas_torch.solvers.site.measurement import Measurement, Observation, Posterior, log_density

_STRONGEST = 32
_LEAST_BACKGROUND = 2e-4
"""The least power of all other beams together. It bounds the condition number of the system."""
_LEAST_POWER = 1e-9


class SparseFit(NamedTuple):
    """The last step's result."""

    posterior: Posterior  # whose evidence is too high, since the powers were fitted to z
    paths: Tensor  # (U,), how many beams the data determine
    background: Tensor  # (U,), the power of the beams that are not among the strongest


class _Solution(NamedTuple):
    """The posterior under given powers, for the S strongest beams."""

    strongest: Tensor  # their indices (U, S)
    deviations: Tensor  # the roots of their powers (U, S)
    amplitudes: Tensor  # the mean of x_b over its deviation (U, S)
    determined: Tensor  # p_b d_b^H C^-1 d_b (U, S): near 1 where the data decide x_b
    background: Tensor  # (U, 1)
    precision: Tensor  # of the noise and the background together (U, m)
    residual: Tensor  # z less the strongest beams (U, m)
    to_white: Tensor  # L^-1 (U, S, S), for the Cholesky factor L of the small system


class SparseSteps(nn.Module):
    """The steps. All parameters start at 0, which gives the rule above.

    Attributes:
        exponents: (steps, 2), the logarithm of a factor on the exponent 1/2, for the strongest
            beams and for the others.
        offsets: (steps, 2), added to the logarithm of their powers.
        pulls: (steps,), how far the logarithms move back towards the start.
    """

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.exponents = nn.Parameter(torch.zeros(steps, 2))
        self.offsets = nn.Parameter(torch.zeros(steps, 2))
        self.pulls = nn.Parameter(torch.zeros(steps))

    def forward(
        self, measurement: Measurement, beams: Beams, seen: Observation, start: Tensor
    ) -> SparseFit:
        """The fit from the first powers `start` (U, beams)."""
        values, dictionary = seen.values @ measurement.rotation, measurement.dictionary
        beam_gains, adjoint = squared_magnitude(dictionary).mT, dictionary.mH.resolve_conj()
        logs = first = (start + _LEAST_POWER).log()
        weights = (each.to(logs) for each in (self.exponents.exp() / 2, self.offsets, self.pulls))
        for exponent, offset, pull in zip(*weights, strict=True):
            fit = _solve(measurement, values, seen.noise, logs)
            # For a weak beam, d^H C^-1 d is taken as its mean share outside the strongest ones.
            reach = fit.background * measurement.site_gains * fit.precision
            rows = reach.sum(1, keepdim=True).square() / positive(
                reach.square().sum(1, keepdim=True)
            )
            free = (1 - fit.determined.sum(1, keepdim=True) / positive(rows)).clamp_min(0.2)
            matched_power = squared_magnitude((fit.residual * fit.precision) @ adjoint)
            weak = _log_ratio(matched_power, (fit.precision * free) @ beam_gains)
            weak = weak * exponent[1] + offset[1]
            strong = _log_ratio(squared_magnitude(fit.amplitudes), fit.determined)
            change = weak.scatter(1, fit.strongest, strong * exponent[0] + offset[0])
            logs = (torch.lerp(logs, first, pull / 4) + change).clamp(-25, 3)
        return _result(measurement, beams, _solve(measurement, values, seen.noise, logs))


def _log_ratio(found: Tensor, expected: Tensor) -> Tensor:
    return (found / (expected + _LEAST_POWER) + 1e-4).log()


def _solve(measurement: Measurement, values: Tensor, noise: Tensor, logs: Tensor) -> _Solution:
    top, strongest = logs.topk(min(_STRONGEST, logs.shape[1] // 2 or 1), sorted=False)
    others = logs.exp().scatter(1, strongest, 0).sum(1, keepdim=True)
    background = others + _LEAST_BACKGROUND * top.exp().sum(1, keepdim=True)
    precision = (noise + background * measurement.site_gains).reciprocal()
    deviations, root = (top / 2).exp(), precision.sqrt()
    atoms = measurement.dictionary[strongest] * (deviations.unsqueeze(-1) * root.unsqueeze(1))
    adjoint = atoms.conj_physical()
    gram = adjoint @ atoms.mT
    to_white = whitener(gram + identity_like(gram))
    amplitudes = to_white.mH @ (to_white @ (adjoint @ (values * root).unsqueeze(-1)))
    residual = values - (amplitudes.mT @ atoms).squeeze(1) / root
    # 1 - |column|² would be all rounding for a weak beam, whose own gain is the right value.
    gains = gram.diagonal(dim1=1, dim2=2).real
    determined = (1 - squared_magnitude(to_white).sum(1)).maximum(1e-3 * gains / (1 + gains))
    fields = amplitudes.squeeze(-1), determined, background, precision, residual, to_white
    return _Solution(strongest, deviations, *fields)


def _result(measurement: Measurement, beams: Beams, fit: _Solution) -> SparseFit:
    amplitudes = fit.amplitudes.new_zeros(len(fit.amplitudes), len(beams))
    amplitudes = amplitudes.scatter(1, fit.strongest, fit.amplitudes * fit.deviations)
    shrunk = fit.background * fit.precision
    mean = beams.combine(amplitudes) + (fit.residual * shrunk) @ measurement.site_filters
    revealed = (shrunk * measurement.site_gains * measurement.site_shares).sum(1)
    variance = (fit.deviations.square() * (1 - fit.determined)).sum(1)
    variance = variance + fit.background[:, 0] * (1 - revealed).clamp_min(1e-6)
    evidence = log_density(squared_magnitude(fit.residual), fit.precision)
    evidence = evidence - energy(fit.amplitudes, 1)
    evidence = evidence + 2 * fit.to_white.diagonal(dim1=1, dim2=2).real.log().sum(1)
    return SparseFit(
        Posterior(mean, variance, evidence), fit.determined.sum(1), fit.background[:, 0]
    )
