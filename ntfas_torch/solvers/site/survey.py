"""The closed-form steps of a survey: from estimates of long frames to H and the users' channels.

No step sees the truth. A wrong rotation only changes the phase of a user's g, which does no harm.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import energy, positive, squared_magnitude, unit_phase
from ntfas_torch.solvers.site.beams import Beams

_BEST_ACCURACY = 1e-3
"""No estimate is trusted beyond this NMSE, so that a few very clean ones cannot decide alone."""
_WEAKEST_ELEMENT = 1e-3
_FOCUS_USERS, _FOCUS_STARTS, _FOCUS_SAMPLE_PASSES, _FOCUS_PASSES = 96, 8, 12, 30


class Users(NamedTuple):
    """The channels of surveyed users, each scaled to a mean power of 1 in an element."""

    channels: Tensor  # g (U, Nr)
    errors: Tensor  # (U,), the share of that power which is estimation noise
    powers: Tensor  # (U,), over the mean of the users in the same frame

    @property
    def weights(self) -> Tensor:
        """(U,), with a sum of 1. Users whose noise hides their paths count less."""
        weights = (1 - self.errors).square() / (self.errors + 0.03)
        return weights / weights.sum()

    def take(self, chosen: Tensor | slice) -> "Users":
        return Users(*(values[chosen] for values in self))


class Findings(NamedTuple):
    """What all frames of a survey say."""

    ris_to_bs: Tensor  # H (N, Nr), with a mean power of 1
    error: float  # the NMSE of H
    variation: float  # the share of the frames' power that neither this H nor noise explains
    users: Users  # of the frames that were kept, frame by frame


class Survey:
    """Collects estimates, in memory that depends only on how many frames are kept.

    Each element r has a Gram matrix, the sum of c c^H over the estimates c = H[:, r] G[r, k] of all
    users and frames. Its top eigenvector is column r of H, up to a complex factor.

    Args:
        visits: (N,), the code energy that reaches each port. A port's noise falls with it.
        beams: of the surface.
    """

    def __init__(self, visits: Tensor, beams: Beams) -> None:
        self.beams, self._whitening = beams, visits.double().sqrt()[:, None]
        shape = beams.rows * beams.columns, len(visits), len(visits)
        self._grams = torch.zeros(shape, dtype=torch.complex128)
        self._weights = self._squared_weights = self._noise = 0.0
        self._kept: list[tuple[Tensor, Tensor, Tensor]] = []

    def add(self, ris_to_bs: Tensor, user_to_ris: Tensor, noise: Tensor, keep: Tensor) -> None:
        """Add F frames. H and G may have any scale, and may share it in any way.

        Args:
            ris_to_bs: H (F, N, Nr).
            user_to_ris: G (F, Nr, K).
            noise: (F,), the error variance of an entry of the cascade, at a port with one visit.
            keep: (F,), whether the frame's users are kept for the prior.
        """
        columns = ris_to_bs.to("cpu", torch.complex128) * self._whitening
        lengths = positive(energy(columns.mT, 1)).sqrt()
        columns = columns / lengths[:, None]
        gains = user_to_ris.to(columns) * lengths[..., None]
        power = energy(gains) / gains.shape[1]
        gains, noise = gains / power.sqrt()[:, None, None], noise.to(power) / power
        weights = 1 / (noise + _BEST_ACCURACY)
        weighted = columns * (weights[:, None] * energy(gains, 1))[:, None]
        self._grams += torch.einsum("fnr,fmr->rnm", weighted, columns.conj())
        self._weights += float(weights.sum())
        self._squared_weights += float(weights.square().sum())
        self._noise += float((weights * noise).sum()) * (columns.shape[1] - 1)
        self._kept.append(
            (columns[keep].to(torch.cfloat), gains[keep].to(torch.cfloat), noise[keep].float())
        )

    def findings(self) -> Findings:
        values, vectors = torch.linalg.eigh(self._grams)
        columns = vectors[..., -1].mT
        scatter = float(values[:, :-1].sum().clamp_min(0) / values.sum())
        error = scatter * self._squared_weights / self._weights**2

        own_columns, gains, noise = (torch.cat(parts) for parts in zip(*self._kept, strict=True))
        gains = gains * (columns.to(torch.cfloat).conj() * own_columns).sum(1).unsqueeze(-1)
        powers = positive(squared_magnitude(gains).mean(1))
        errors = (noise[:, None] / powers).clamp_max(0.99).flatten()
        shares = (powers / powers.mean(1, keepdim=True)).flatten()
        users = Users(_at_unit_power(gains.mT.flatten(0, 1)), errors, shares)

        factors = _focus(users, self.beams, _strongest_path(columns, users))
        ris_to_bs = columns * factors / self._whitening
        return Findings(
            ris_to_bs / squared_magnitude(ris_to_bs).mean().sqrt(),
            error,
            max(scatter - 2 * self._noise / self._weights, 0.0),
            users._replace(channels=_at_unit_power(users.channels / factors)),
        )


def _strongest_path(columns: Tensor, users: Users) -> Tensor:
    """The factors' phases (Nr,) that would be right if H had a single path."""
    weighted = columns.to(torch.cfloat) * (users.weights @ squared_magnitude(users.channels)).sqrt()
    return unit_phase(torch.linalg.svd(weighted, full_matrices=False).Vh[0].conj())


def _focus(users: Users, beams: Beams, guess: Tensor) -> Tensor:
    """The factors a (Nr,) for which the users' g / a have the fewest and sharpest beams.

    Column r of H is known only up to a_r. The cascade does not depend on it, but a wrong a_r smears
    each path over all directions. Its size follows from the users' mean power in element r. Its
    phase maximises the sum of the fourth powers of their beam coefficients.
    """
    power = users.weights @ (squared_magnitude(users.channels) - users.errors[:, None])
    sizes = power.clamp_min(_WEAKEST_ELEMENT * power.mean().abs()).sqrt()
    cleanest = users.take(users.errors.argsort(stable=True))
    channels = _at_unit_power(cleanest.channels / sizes) * cleanest.weights[:, None] ** 0.25

    # A user with one strong path shows the phases by itself, and has an even power.
    sample = channels[:_FOCUS_USERS]
    evenness = sample.abs().mean(1) / energy(sample, 1).sqrt()
    single = sample[evenness.argsort(descending=True, stable=True)[: _FOCUS_STARTS - 1]]
    starts = torch.cat([guess[None], unit_phase(single)])
    found = [_sharpen(sample, start, beams, _FOCUS_SAMPLE_PASSES) for start in starts]
    phases, _ = _sharpen(channels, max(found, key=lambda each: each[1])[0], beams, _FOCUS_PASSES)

    # Any plane wave in a would do as well. This one puts the strongest path of H at the centre.
    peak = beams.shares(guess * phases.conj()).argmax()
    wave = beams.combine(torch.nn.functional.one_hot(peak, len(beams)).to(phases))
    return sizes * phases * wave


def _sharpen(channels: Tensor, phases: Tensor, beams: Beams, passes: int) -> tuple[Tensor, float]:
    """Fixed-point passes, each of which raises the sum of fourth powers, and that sum."""
    sharpness = -math.inf
    for _ in range(passes):
        coefficients = beams.analyse(channels * phases.conj())
        powers = squared_magnitude(coefficients)
        phases = unit_phase((channels * beams.combine(coefficients * powers).conj()).sum(0))
        sharpness = float(powers.square().sum())
    return phases, sharpness


def _at_unit_power(channels: Tensor) -> Tensor:
    return channels * positive(squared_magnitude(channels).mean(-1, keepdim=True)).rsqrt()
