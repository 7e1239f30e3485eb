"""The trainable estimator of g: the sparse steps, and a weighing of three priors.

The white prior knows H alone. The mixture knows the surveyed users. The sparse prior knows that
paths are few. Each frame's evidence decides between them, so that a user unlike those of the
survey gets what the data support.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ntfas_torch.bals.starts import seeded_normal
from ntfas_torch.linalg import positive, squared_magnitude
from ntfas_torch.solvers.site.beams import Beams
from ntfas_torch.solvers.site.measurement import (
    Measurement,
    Observation,
    Posterior,
    white_posterior,
)
from ntfas_torch.solvers.site.sparse import SparseFit, SparseSteps

_PRIORS, _FEATURES, _HIDDEN = 3, 12, 16
_START_SHARES = (1.0, 0.3, 0.1, 0.01)
"""The shares of the mixture's estimate, its components, the average user and an even floor."""


class UserEstimate(NamedTuple):
    """In the units of the `Observation`."""

    mean: Tensor  # g (U, Nr)
    variance: Tensor  # (U,), the expected squared error in one element


class UserEstimator(nn.Module):
    """From an observation and the mixture's posterior to g and its expected error.

    Untrained, it follows closed-form rules. Training corrects them.

    Args:
        steps: of sparse Bayesian learning.

    Attributes:
        start: corrections to the logarithms of the shares that make up the first beam powers.
        weighing: a correction to the logarithm of each prior's weight.
        calibration: a correction to the logarithm of the expected error.
    """

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.sparse = SparseSteps(steps)
        self.start = nn.Parameter(torch.zeros(len(_START_SHARES)))
        self.weighing, self.calibration = _Correction(_PRIORS), _Correction(1)

    def forward(
        self,
        measurement: Measurement,
        beams: Beams,
        beam_powers: Tensor,
        seen: Observation,
        mixture: tuple[Posterior, Tensor] | None,
    ) -> UserEstimate:
        """The estimate.

        Args:
            beam_powers: of the site's average user.
            mixture: what `MixtureFilters.posterior` gives. Without it, nothing is taken as typical.
        """
        white = white_posterior(measurement, seen)
        even = torch.full_like(beam_powers, 1 / len(beams))
        learned, believed = mixture or (white, even)
        parts = _peaks(beams, learned.mean), believed, beam_powers, even
        shares = (self.start.to(even) + even.new_tensor(_START_SHARES).log()).softmax(0)
        terms = (share * part for share, part in zip(shares, parts, strict=True))
        start = sum(terms, torch.zeros_like(even))
        # For a user from outside the surveyed area, the site's powers would be a misleading start.
        is_stranger = (white.evidence - learned.evidence).sigmoid().unsqueeze(-1)
        start = torch.lerp(start, (_peaks(beams, white.mean) + even) / 2, is_stranger)
        sparse = self.sparse(measurement, beams, seen, start)

        posteriors = white, learned, sparse.posterior
        means, variances, evidence = (
            torch.stack(each, 1) for each in zip(*posteriors, strict=True)
        )
        # Fitting a beam's direction to z raises the evidence by chance alone, by about this much.
        chance = sparse.paths * (0.35 * math.log(means.shape[-1]))
        evidence = torch.cat([evidence[:, :2], evidence[:, 2:] - chance[:, None]], 1)
        # No prior is exactly true, so a large difference in the evidence is scaled down.
        leads = (evidence - evidence.amax(1, keepdim=True)).asinh()
        features = _features(measurement, seen, sparse, leads, means, variances)
        weights = (leads + self.weighing(features)).softmax(1)
        mean = (weights.unsqueeze(-1) * means).sum(1)

        spread = squared_magnitude(means - mean.unsqueeze(1)).mean(-1)
        variance = (weights.square() * (variances + spread)).sum(1) / weights.square().sum(1)
        return UserEstimate(mean, variance.detach() * self.calibration(features)[:, 0].exp())


def _peaks(beams: Beams, channels: Tensor) -> Tensor:
    """Beam powers (U, beams) with a sum of 1, in which the strong beams of `channels` stand out."""
    squares = beams.shares(channels).square()
    return squares / positive(squares.sum(1, keepdim=True))


@torch.no_grad()
def _features(
    measurement: Measurement,
    seen: Observation,
    sparse: SparseFit,
    leads: Tensor,
    means: Tensor,
    variances: Tensor,
) -> Tensor:
    """(U, 12) numbers of about unit size that say how well each prior does."""
    gains = measurement.gains[: len(measurement.rows)]
    rows = positive((gains / (gains + seen.noise)).sum(1))
    apart = squared_magnitude(means[:, 1] - means[:, 2]).mean(-1)
    sizes = squared_magnitude(means[:, 1:]).mean(-1)
    powers = torch.cat([variances, torch.stack([apart, sparse.background, seen.noise[:, 0]], 1)], 1)
    counts = torch.stack([(rows / 30).log(), 4 * sparse.paths / rows - 2], 1).clamp(-3, 3)
    logs = (powers.clamp(1e-4, 10).log() + 3) / 2
    return torch.cat([leads / 2 + 1, logs, counts, 2 * sizes[:, :1].clamp_max(2) - 1], 1)


class _Correction(nn.Module):
    """A network with one hidden layer, whose output is zero until it is trained."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        first = seeded_normal(outputs, torch.zeros(0, dtype=torch.cfloat), _FEATURES + 1, _HIDDEN)
        self.hidden = nn.Parameter(first.real / 2)
        self.output = nn.Parameter(torch.zeros(_FEATURES + 1 + _HIDDEN, outputs))

    def forward(self, features: Tensor) -> Tensor:
        features = nn.functional.pad(features, (0, 1), value=1.0)
        hidden = (features @ self.hidden.to(features)).tanh()
        return torch.cat([features, hidden], 1) @ self.output.to(features) / 3
