"""What a short frame measures of one user: z = A g + white noise, reduced to the useful rows.

A has the rows H[n, :] * Theta[p, :], so it depends only on the site and the schedule. It has about
P rank(H) independent rows. What a frame holds beyond those is noise, unless H has changed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.linalg import energy, positive, squared_magnitude
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.solvers.site.site import Site, port_visits

_RESOLUTION = 1e-6
"""Gains and noise below this share of the largest gain are lost to single precision."""
_WEAK_GAIN, _SIGNAL_MARGIN, _WINDOW = 3e-3, 3, 8
_TOLERATED_MISFIT = 3e-3
"""The share of a frame's power that may lie outside the stored H without raising the flag."""


class Observation(NamedTuple):
    """U users, each in units in which its g has a mean power of about 1 in an element."""

    values: Tensor  # z (U, m), along the left singular vectors of A
    noise: Tensor  # its variance (U, 1)
    level: Tensor  # (U, 1), the factor that leads back to the units of Phi


class Posterior(NamedTuple):
    """What one prior makes of an `Observation`, in its units."""

    mean: Tensor  # of g (U, Nr)
    variance: Tensor  # (U,), for one element
    evidence: Tensor  # log p(z) (U,), up to a constant that all priors share


class Measurement(NamedTuple):
    """A and its decompositions. It is scaled so that its largest singular value is 1.

    Attributes:
        analysis: (N*P, all rows), which takes a user's Phi to z.
        gains: the squared singular values of all rows, falling.
        rows: the m useful rows of A (m, Nr).
        rotation: (m, m), from z to the eigenvectors of A Sigma A^H, where Sigma is the covariance
            of the average user's g.
        site_gains: its eigenvalues (m,), falling.
        site_rows: A along those eigenvectors (m, Nr).
        site_filters: the columns of Sigma A^H along them, as rows (m, Nr).
        site_shares: the share (m,) of the average user's power that each of them reveals.
        dictionary: A times each beam, along them (beams, m).
        whitening: (N, 1), the factors that make the ports' noise equal.
        norm: the largest singular value before the scaling.
        strong: how many rows are not weak.
        centred: whether the mean over the slots is left out, since a direct link may be in it.
        error: the NMSE of H.
    """

    analysis: Tensor
    gains: Tensor
    rows: Tensor
    rotation: Tensor
    site_gains: Tensor
    site_rows: Tensor
    site_filters: Tensor
    site_shares: Tensor
    dictionary: Tensor
    whitening: Tensor
    norm: float
    strong: int
    centred: bool
    error: float

    @classmethod
    def of(cls, site: Site, schedule: Schedule) -> "Measurement":
        """On the CPU and in double precision."""
        ports, centred = torch.as_tensor(schedule.sounded_ports), schedule.direct_link
        phases = schedule.phases.to("cpu", torch.complex128)
        whitening = port_visits(schedule).sqrt()[:, None]
        phases = phases - phases.mean(0) if centred else phases
        matrix = (
            (site.ris_to_bs[ports].to(torch.cdouble) * whitening).unsqueeze(1) * phases
        ).flatten(0, 1)
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        gains = (values / values[0]).square()
        useful = int((gains > max(min(site.error, 0.1), _RESOLUTION)).sum())
        rows = gains[:useful, None].sqrt() * right[:useful]

        responses = site.beams.analyse(rows.conj())  # conj(A a_b), with a column for each beam
        weighted = responses * site.beam_powers
        site_gains, vectors = torch.linalg.eigh(responses.conj() @ weighted.mT)
        rotation = vectors.flip(1).conj_physical()
        site_gains = positive(site_gains.flip(0))
        filters = rotation.mH @ site.beams.combine(weighted)
        return cls(
            left.conj_physical(),
            gains,
            rows,
            rotation,
            site_gains,
            rotation.mT @ rows,
            filters,
            squared_magnitude(filters).mean(1) / site_gains,
            responses.mH @ rotation,
            whitening,
            float(values[0]),
            int((gains > _WEAK_GAIN).sum()),
            centred,
            site.error,
        )

    def observe(self, channel: Tensor, noise: Tensor) -> tuple[Observation, Tensor]:
        """The B*K users' observations, and each frame's share (B,) that H does not explain.

        That share is zero unless it is more than noise and chance can account for.

        Args:
            channel: Phi (B, K, N, P).
            noise: (B, K), the variance of an entry of Phi at a port with one visit.
        """
        (ports, slots), useful = channel.shape[-2:], len(self.rows)
        channel = channel - channel.mean(-1, keepdim=True) if self.centred else channel
        whitened = (channel * self.whitening).flatten(2)
        values, total = whitened @ self.analysis, energy(whitened, 1)
        size = ports * (slots - self.centred)
        noise = noise + total * self.error / size
        energies = squared_magnitude(values)
        unexplained = self._unexplained(energies, total, noise, size)
        noise = noise.maximum(self._measured_noise(energies, total, size))

        values = values[..., :useful].flatten(0, 1)
        noise = (noise + unexplained[:, None] * total / useful).reshape(-1, 1)
        signal = (energy(values, 1)[:, None] - useful * noise).maximum(noise)
        power = positive(signal / self.gains[:useful].sum())
        noise = (noise / power).clamp_min(_RESOLUTION)
        return Observation(values * power.rsqrt(), noise, power.sqrt() / self.norm), unexplained

    def _measured_noise(self, energies: Tensor, total: Tensor, size: int) -> Tensor:
        """The noise (B, K) that the weak rows surely hold.

        An effect that the model lacks, such as phase noise, adds to it. If that were taken for
        signal, every user would seem to have many paths.
        """
        allowed = _SIGNAL_MARGIN * total.unsqueeze(-1) * self.gains / self.gains.sum()
        excess, count = (energies - allowed)[..., self.strong :], max(size - self.strong, 1)
        found = (total - energies.sum(-1) + excess.sum(-1)) / (count + 3 * count**0.5)
        if excess.shape[-1] < _WINDOW:
            return found
        # Such noise need not be white, so the worst run of rows counts.
        runs = excess.unfold(-1, _WINDOW, _WINDOW // 2).sum(-1).amax(-1)
        return found.maximum(runs / (_WINDOW + 6 * _WINDOW**0.5))

    @torch.no_grad()
    def _unexplained(self, energies: Tensor, total: Tensor, noise: Tensor, size: int) -> Tensor:
        """Whether the weakest n rows, for any n, hold more energy than their gains allow.

        The rows that A lacks altogether count as the weakest. So the test needs no prior for g,
        and it also works where H has full rank.
        """

        def weakest(values: Tensor) -> Tensor:
            """The sums over the rows from each one on, and over none."""
            sums = values.flip(-1).cumsum(-1).flip(-1)
            return torch.cat([sums, torch.zeros_like(sums[..., :1])], -1)

        power = positive(total.sum(1, keepdim=True))
        shares, gains = energies.sum(1) / power, self.gains / self.gains.sum()
        found = weakest(shares) + 1 - shares.sum(1, keepdim=True)
        # The variance of an energy depends on how many independent terms it has.
        users = positive((total / power).square().sum(1, keepdim=True)).reciprocal()
        inverse_terms = weakest(gains.square()) / positive(weakest(gains).square())
        spread = ((inverse_terms + inverse_terms[0]) / users).sqrt()
        signal = weakest(gains) * (0.4 + 4 * spread).exp()
        count = (size - torch.arange(found.shape[1], device=found.device)).clamp_min(1)
        noise = noise.sum(1, keepdim=True) / power * (1.5 * count + 8 * count.sqrt())
        excess = (found - signal - noise).amax(1)
        return torch.where(excess > _TOLERATED_MISFIT + 3 * self.error, excess, 0)


def white_posterior(measurement: Measurement, seen: Observation) -> Posterior:
    """The estimate that knows H and nothing else: g has independent entries, as under Rayleigh."""
    gains, elements = measurement.gains[: len(measurement.rows)], measurement.rows.shape[1]
    precision = (gains + seen.noise).reciprocal()
    return Posterior(
        (seen.values * precision) @ measurement.rows.conj(),
        (elements - len(gains) + (seen.noise * precision).sum(-1)) / elements,
        log_density(squared_magnitude(seen.values), precision),
    )


def log_density(energies: Tensor, precision: Tensor) -> Tensor:
    """log p(z) + m log(pi) of independent complex Gaussians, from |z|² and 1 / variance."""
    return (precision.log() - energies * precision).sum(-1)
