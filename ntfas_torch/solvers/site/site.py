"""What a survey has learned of a site: H, and a Gaussian mixture for a user's channel g."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import identity_like
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.solvers.site.beams import Beams
from ntfas_torch.solvers.site.survey import Users

_DIRECTION_COMPONENTS, _LOW_RANK_COMPONENTS = 128, 64
_FEWEST_NEIGHBOURS, _RANK = 4, 24
_SHARPENING = 1.5
"""The power to which a user's beam shares are raised. It takes out most of the side lobes."""
_UNSEEN = 0.2
"""The share of the site's beam powers that is spread evenly, for directions that no user had."""
_OFF_COMPONENT = 0.02
"""The share of a component's power that may come from anywhere in the site."""
_OFF_SUBSPACE = 0.05
"""The share of a low-rank component's power that may lie outside the span of its users."""


class Mixture(NamedTuple):
    """J zero-mean Gaussians for g, each with a mean power of 1 in an element.

    Component j has the covariance sum_b powers[j, b] a_b a_b^H over the beams a_b. The first L
    components add the low-rank part sum_i f_i f_i^H, with f_i = factors[j, i].
    """

    powers: Tensor  # (J, beams)
    factors: Tensor  # (L, rank, Nr)


class Site(NamedTuple):
    """All that the receiver knows of a site before it sees a frame."""

    ris_to_bs: Tensor  # H (N, Nr), with a mean power of 1
    error: float  # the NMSE of H
    beams: Beams
    beam_powers: Tensor  # (beams,), of the average user, with a sum of 1
    mixture: Mixture

    def stored(self) -> dict[str, Any]:
        """As tensors and plain values, for a checkpoint."""
        return {
            "ris_to_bs": self.ris_to_bs,
            "error": self.error,
            "grid": [self.beams.rows, self.beams.columns],
            "beam_powers": self.beam_powers,
            **self.mixture._asdict(),
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Site":
        """The inverse of `stored`. What does not fit together raises `ValueError`."""
        beams, mixture = Beams(*stored["grid"]), Mixture(stored["powers"], stored["factors"])
        site = cls(
            stored["ris_to_bs"], float(stored["error"]), beams, stored["beam_powers"], mixture
        )
        elements = beams.rows * beams.columns
        expected = (
            (site.ris_to_bs, 2, elements),
            (site.beam_powers, 1, len(beams)),
            (mixture.powers, 2, len(beams)),
            (mixture.factors, 3, elements),
        )
        for values, axes, size in expected:
            if values.ndim != axes or values.shape[-1] != size or not values.isfinite().all():
                raise ValueError("its site is damaged")
        return site


def port_visits(schedule: Schedule) -> Tensor:
    """The code energy (N,) that reaches each sounded port. For unit codes, its number of visits."""
    return torch.as_tensor(schedule.incidence @ (abs(schedule.code_values) ** 2).mean(1))


def to_all_ports(columns: Tensor, schedule: Schedule, error: Tensor) -> Tensor:
    """The linear MMSE estimate on all ports of `columns` (..., sounded ports, C) of a channel.

    `error` (...) is the NMSE of `columns`. Unless the antenna is dense, they are returned as given.
    """
    covariance, sounded = schedule.port_covariance, schedule.sounded_ports
    if covariance is None:
        return columns
    across, within = (
        torch.as_tensor(part, dtype=columns.dtype, device=columns.device)
        for part in (covariance[:, sounded], covariance[sounded][:, sounded])
    )
    loading = error.clamp_min(100 * torch.finfo(error.dtype).eps)[..., None, None]
    loaded = within + loading * identity_like(within)
    return across @ torch.linalg.solve_ex(loaded, columns).result


def learn_site(ris_to_bs: Tensor, error: float, beams: Beams, users: Users) -> Site:
    """The site with this H, as these users show it."""
    powers = (1 - _UNSEEN) * (users.weights @ beams.shares(users.channels)) + _UNSEEN / len(beams)
    return Site(ris_to_bs, error, beams, powers, _learn_mixture(users, beams, powers))


def _learn_mixture(users: Users, beams: Beams, beam_powers: Tensor) -> Mixture:
    """One component for each of some users, from the users whose beam powers are most alike.

    A component of directions says only where the paths come from, which a few neighbours show. A
    low-rank component is the sample covariance of many. It also says how the paths' gains go
    together, and needs no plane waves. Each frame's evidence decides which kind to believe.
    """
    shares, count = beams.shares(users.channels), len(users.channels)
    amplitudes, sharp = shares.sqrt(), shares**_SHARPENING
    sharp = sharp / sharp.sum(1, keepdim=True)

    def neighbours(components: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Their indices and weights (components, size), and their mean beam powers."""
        centres = torch.linspace(0, count - 1, min(components, count)).round().long()
        nearest = (amplitudes[centres] @ amplitudes.mT).topk(min(size, count)).indices
        weights = users.weights[nearest] / users.weights[nearest].sum(1, keepdim=True)
        return (
            nearest,
            weights,
            torch.zeros(len(centres), count).scatter(1, nearest, weights) @ sharp,
        )

    size = max(_FEWEST_NEIGHBOURS, 2 * count // _DIRECTION_COMPONENTS)
    *_, directions = neighbours(_DIRECTION_COMPONENTS, size)
    nearest, weights, around = neighbours(_LOW_RANK_COMPONENTS, _RANK)
    powers = torch.cat([_OFF_SUBSPACE * around, directions])
    weights = weights * (1 - _OFF_SUBSPACE) * (1 - _OFF_COMPONENT)
    return Mixture(
        (1 - _OFF_COMPONENT) * powers + _OFF_COMPONENT * beam_powers,
        users.channels[nearest] * weights.sqrt().unsqueeze(-1),
    )
