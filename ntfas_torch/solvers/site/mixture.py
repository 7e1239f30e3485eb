"""The posterior of g under the site's Gaussian mixture: fixed matrices and a softmax."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import energy, positive, squared_magnitude
from ntfas_torch.solvers.site.measurement import Measurement, Observation, Posterior, log_density
from ntfas_torch.solvers.site.site import Site

_MOST_ROWS = 48
"""This many rows tell the components apart: those in which the site's users are strongest."""
_COMPONENTS_AT_ONCE = 16
_LIKELIEST, _POWER_STEPS = 16, 2


class MixtureFilters(NamedTuple):
    """The J components under one `Measurement`, along the eigenvectors of each A Sigma A^H.

    Sigma is a component's covariance. The average user of the site is one more component, with as
    much weight as all others together.
    """

    rotations: Tensor  # (c, J*c), from the first c rows to those eigenvectors
    gains: Tensor  # the eigenvalues (J, c)
    filters: Tensor  # the columns of Sigma A^H, as rows (J*c, Nr)
    filter_powers: Tensor  # their mean power in an element (J, c)
    log_weights: Tensor  # (J,)
    beam_powers: Tensor  # (J, beams), each row with a sum of 1

    @classmethod
    def of(cls, site: Site, measurement: Measurement) -> "MixtureFilters":
        rows = measurement.site_rows[:_MOST_ROWS].to(torch.cfloat)
        responses = measurement.dictionary[:, :_MOST_ROWS].mH.to(torch.cfloat)
        powers = torch.cat([site.mixture.powers, site.beam_powers[None]])
        parts = powers.split(_COMPONENTS_AT_ONCE)
        filters = torch.cat([site.beams.combine(responses * part[:, None]) for part in parts])
        factors = site.mixture.factors
        filters[: len(factors)] += (factors @ rows.mT).mH @ factors
        gains, vectors = torch.linalg.eigh(rows @ filters.mT)
        filters = vectors.mT @ filters
        log_weights = torch.full((len(powers),), -math.log(2 * len(site.mixture.powers)))
        log_weights[-1] = -math.log(2)
        return cls(
            vectors.conj_physical().transpose(0, 1).flatten(1),
            gains.clamp_min(0),
            filters.flatten(0, 1),
            energy(filters, 1) / rows.shape[1],
            log_weights,
            powers / powers.sum(1, keepdim=True),
        )

    def posterior(self, measurement: Measurement, seen: Observation) -> tuple[Posterior, Tensor]:
        """The posterior, and the components' beam powers (U, beams) averaged under it."""
        values, first = seen.values @ measurement.rotation, len(self.rotations)
        rotated = (values[:, :first] @ self.rotations).unflatten(1, self.gains.shape)
        signal = (energy(values[:, :first], 1)[:, None] - first * seen.noise).maximum(seen.noise)
        power, noise = signal / positive(self.gains.sum(1)), seen.noise.unsqueeze(-1)
        kept = self._likeliest(rotated, seen.noise / power)
        rows = kept.unsqueeze(-1).expand(-1, -1, first)
        chosen, gains = rotated.gather(1, rows), self.gains[kept]
        energies, power = squared_magnitude(chosen), power.gather(1, kept).unsqueeze(-1)

        # The user's power under each component, by fixed-point steps towards its likeliest value.
        for _ in range(_POWER_STEPS):
            precision = (power * gains + noise).reciprocal()
            reach = gains * precision
            measured = (reach * precision * energies).sum(-1, keepdim=True)
            power = power * measured / positive(reach.sum(-1, keepdim=True))
        precision = (power * gains + noise).reciprocal()
        log_joint = log_density(energies, precision) + self.log_weights[kept]
        # Without the floor, unlikely components give subnormal numbers, which are slow.
        weights = (log_joint - log_joint.amax(1, keepdim=True)).clamp_min(-30).softmax(1)
        shrunk = power * precision
        weighted = chosen * (weights.unsqueeze(-1) * shrunk)
        mean = torch.zeros_like(rotated).scatter_(1, rows, weighted).flatten(1) @ self.filters
        unknown = (1 - (shrunk * self.filter_powers[kept]).sum(-1)).clamp_min(1e-6)
        found = Posterior(mean, (weights * power[..., 0] * unknown).sum(1), log_joint.logsumexp(1))
        if first < values.shape[1]:
            found = _with_further_rows(found, measurement, values, seen.noise, first)
        believed = torch.zeros_like(rotated[..., 0].real).scatter(1, kept, weights)
        return found, believed @ self.beam_powers

    @torch.no_grad()
    def _likeliest(self, rotated: Tensor, noise: Tensor) -> Tensor:
        """The components (U, kept) that deserve a closer look, for `noise` (U, J) over the power.

        Each one's covariance is scaled as a whole to fit z best, which needs no iteration.
        """
        variances = self.gains + noise.unsqueeze(-1)
        energies = rotated.real.square().addcmul_(rotated.imag, rotated.imag)
        scale = positive(energies.div_(variances).sum(-1))
        scores = self.log_weights - variances.log_().sum(-1) - rotated.shape[-1] * scale.log()
        return scores.topk(min(_LIKELIEST, len(self.gains)), sorted=False).indices


def _with_further_rows(
    found: Posterior, measurement: Measurement, values: Tensor, noise: Tensor, first: int
) -> Posterior:
    """Use the rows from `first` on as well, taking the error so far for an average user's g."""
    filters, gains = measurement.site_filters[first:], measurement.site_gains[first:]
    residual = values[:, first:] - found.mean @ measurement.site_rows[first:].mT
    energies = squared_magnitude(residual)
    measured = (energies - noise).sum(1, keepdim=True) / positive(gains.sum())
    power = measured.maximum(found.variance[:, None])
    precision = (power * gains + noise).reciprocal()
    # The share of an average user that each row reveals, and what the first rows leave of it.
    shares = measurement.site_shares
    learned = (power * precision * gains * shares[first:]).sum(1) / (
        1 - shares[:first].sum()
    ).clamp_min(1e-3)
    return Posterior(
        found.mean + (residual * (power * precision)) @ filters,
        found.variance * (1 - learned).clamp_min(1e-3),
        found.evidence + log_density(energies, precision),
    )
