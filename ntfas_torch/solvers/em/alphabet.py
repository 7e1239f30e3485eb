"""Soft decisions on detected symbols z = x + noise: their scale, posteriors and likelihood ratios.

A constellation that looks the same under S rotations has an S-fold phase ambiguity. Soft decisions
are made in whichever rotation the symbols arrive. Only the reference symbols show which one that
is.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.reference import reference_correlation
from ntfas_torch.errors import AccuracyWarning
from ntfas_torch.linalg import energy, is_readable, positive, squared_magnitude, unit_phase
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.solvers.em.modulation_check import warn_of_other_modulation

_LEAST_LOG_ODDS = -40.0
"""Below this, products of probabilities leave the range of single precision, and are slow."""


class Beliefs(NamedTuple):
    """Posterior probabilities."""

    points: Tensor  # (B, K, Q, T): of each point, in the rotation in which the symbols arrive
    rotations: Tensor  # (B, K, S): that user k arrives rotated by 2 pi s / S


class Alphabet:
    """A constellation's tables, in the precision and on the device of `like`."""

    def __init__(self, constellation: Constellation, like: Tensor) -> None:
        self.constellation = constellation
        points = constellation.points
        self.order = len(constellation.rotated_labels)

        def table(values: np.ndarray) -> Tensor:
            dtype = like.dtype if np.iscomplexobj(values) else like.dtype.to_real()
            return torch.as_tensor(values, dtype=dtype, device=like.device)

        self.rotations = table(np.exp(2j * np.pi * np.arange(self.order) / self.order))
        self._twice_conjugates = 2 * self.rotations.conj_physical()
        self._power_law = _power_law(points, self.order)
        self._energy_spread = float(np.var(np.abs(points) ** 2))
        self._moments = table(np.stack([points.real, points.imag, np.abs(points) ** 2]))
        # (S, 2b, Q): whether the point that arrives as q under rotation s was sent with each bit
        # equal to 1 (the first b rows) or to 0 (the others).
        bits = constellation.bit_table[np.argsort(constellation.rotated_labels)]
        self._bit_masks = table(np.concatenate([bits, 1 - bits], -1).transpose(0, 2, 1))

    def gain(
        self, symbols: Tensor, variance: Tensor, reference: Tensor, judged: Tensor | None = None
    ) -> Tensor:
        """Each user's complex factor g (B, K, 1) in z = g x + noise of `variance` (B, K, 1).

        The reference symbols give one estimate. The mean of |z|² and of the S-th power of z give
        another, up to a rotation. The two are averaged, weighted by their inverse variances. If
        they disagree for most users, a warning says so. Only the `judged` (B,) frames can cause it.
        """
        length, known = symbols.shape[-1], reference.shape[-1]
        known_energy = energy(reference, 1).unsqueeze(-1)
        power = squared_magnitude(symbols).mean(-1, keepdim=True)
        signal = (power - variance).maximum(power / 4) * length / (known_energy + length - known)
        level = positive(signal).sqrt()
        symbols, noise = symbols * level.reciprocal(), positive(variance / level.square())
        gain = reference_correlation(symbols, reference) / known_energy
        gain_variance = noise / (2 * known_energy)

        spread = self._energy_spread * (1 - known / length)
        size_variance = (spread + 2 * noise + noise.square()) / (4 * length)
        size = positive(squared_magnitude(gain)).sqrt()
        _check_units(size, gain_variance + size_variance, judged)
        size = size + (1 - size) * gain_variance / (gain_variance + size_variance)

        phase = unit_phase(gain)
        offset, phase_variance = self._blind_phase(symbols * phase.conj(), noise)
        offset = offset * gain_variance / (gain_variance + phase_variance)
        return level * size * phase * torch.exp(1j * offset)

    def beliefs(self, symbols: Tensor, variance: Tensor, reference: Tensor) -> Beliefs:
        """The posteriors for z (B, K, T) with noise of `variance` (B, K, 1)."""
        precision = positive(variance).reciprocal()
        correlation = reference_correlation(symbols, reference)
        return Beliefs(
            _probabilities(self.constellation.closeness(symbols, precision), -2),
            _probabilities(precision * (correlation * self._twice_conjugates).real, -1),
        )

    def check(
        self, symbols: Tensor, variance: Tensor, reference: Tensor, judged: Tensor | None = None
    ) -> None:
        """Warn if the frames seem to be of another modulation. The host waits for the device.

        Args:
            symbols: z (B, K, T), scaled and rotated onto the points, with noise of `variance`.
            judged: (B,), the frames in which z has no other error than that noise. By default all.
        """
        warn_of_other_modulation(self.constellation, symbols, variance, reference, judged)

    def likeliest_rotation(self, beliefs: Beliefs) -> Tensor:
        """Each user's most probable rotation (B, K, 1)."""
        return self.rotations.take(beliefs.rotations.argmax(-1, keepdim=True))

    def mean_rotation(self, beliefs: Beliefs) -> Tensor:
        """The posterior mean (B, K, 1) of each user's rotation."""
        return (beliefs.rotations * self.rotations).sum(-1, keepdim=True)

    def expected_symbols(self, beliefs: Beliefs, reference: Tensor) -> tuple[Tensor, Tensor]:
        """E[x] (B, K, T) and the sum of E|x|² (B, K), in the rotation in which they arrive."""
        real, imag, power = (self._moments @ beliefs.points)[..., reference.shape[-1] :].unbind(-2)
        means = torch.cat([reference * self.mean_rotation(beliefs), torch.complex(real, imag)], -1)
        return means, energy(reference, 1) + power.sum(-1)

    def log_likelihood_ratios(self, beliefs: Beliefs) -> Tensor:
        """log P(1)/P(0) as (B, K, T, bits), with every rotation weighted by its probability."""
        masks = beliefs.rotations @ self._bit_masks.flatten(1)
        masks = masks.unflatten(-1, self._bit_masks.shape[1:])
        ones, zeros = (masks @ beliefs.points).log().chunk(2, -2)
        return (ones - zeros).mT

    def _blind_phase(self, symbols: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The angle (B, K, 1) of unit-power symbols against the points, and its variance."""
        order, (weight, centre, floor, slope) = self.order, self._power_law
        blur = torch.sinh((order**2 / 2 * noise).clamp_max(20))
        variance = (floor + slope * blur) / (order**2 * symbols.shape[-1])

        real, imag = torch.view_as_real(symbols).movedim(-1, 0).contiguous()
        power = real.square() + imag.square()
        floored = positive(power)
        angle = order * torch.atan2(imag, real.masked_fill(power < floored, 1))
        sizes = floored ** (weight / 2)
        moment = torch.complex((sizes * angle.cos()).sum(-1), (sizes * angle.sin()).sum(-1))
        offset = unit_phase(moment * centre.conjugate()).angle() / order
        return offset.unsqueeze(-1), variance


def _power_law(points: np.ndarray, order: int) -> tuple[int, complex, float, float]:
    """The constants of the S-th power phase estimator for these points.

    The estimator averages |z|^w exp(j S angle(z)). This returns w, the mean of that expression over
    the points, and the two terms of the estimator's variance: one that the points cause, and a
    factor for the noise.
    """
    weight = min(order, 4)  # with |z|^16, a few noisy symbols would dominate the mean
    features = np.abs(points) ** weight * np.exp(1j * order * np.angle(points))
    centre = complex(features.mean())
    strength = max(abs(centre) ** 2, 1e-6)
    scatter = float(np.mean((features * centre.conjugate()).imag ** 2)) / strength
    slope = float(np.mean(np.abs(points) ** (2 * weight - 2)))
    return weight, centre, (scatter + (abs(centre) < 1e-3)) / strength, slope / strength


def _check_units(size: Tensor, variance: Tensor, judged: Tensor | None) -> None:
    """Warn if `size`, the data's amplitude over the reference's, is far from 1 for most users."""
    is_off = (size - 1).abs() > 0.15 + 3 * variance.sqrt()
    if judged is not None:
        is_off = is_off & judged[:, None, None]
    if is_readable(size) and is_off.float().mean() > 0.5:
        warnings.warn(
            "In the units of the reference, the symbols do not have unit mean energy, so the "
            "refined estimate is inaccurate. Scale the reference to the points of the modulation.",
            AccuracyWarning,
            stacklevel=2,
        )


def _probabilities(log_odds: Tensor, dim: int) -> Tensor:
    """Softmax with a floor. It works in place, and so overwrites `log_odds`."""
    odds = log_odds.sub_(log_odds.detach().amax(dim, keepdim=True))
    odds = odds.clamp_min_(_LEAST_LOG_ODDS).exp_()
    return odds * odds.sum(dim, keepdim=True).reciprocal()
