"""Stage 2 for a surveyed site, in the form that any receiver takes as `stage2=`."""

from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn

from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.step import Step
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import energy, inverse, positive, real_diagonal, row_gram
from ntfas_torch.model.covariance import extension_floor
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.solvers.site.estimator import UserEstimator
from ntfas_torch.solvers.site.measurement import Measurement, white_posterior
from ntfas_torch.solvers.site.mixture import MixtureFilters
from ntfas_torch.solvers.site.site import Site, to_all_ports

PRIORS = ("all", "sparse", "white")
_ENTRIES_AT_ONCE = 2**17
"""Users times beams. On a CPU, larger groups of users miss the cache."""

Record = TypeVar("Record")


class Doubt(NamedTuple):
    """How far to trust the estimates of B frames. Powers are those of one element's g."""

    errors: Tensor  # (B, K), the expected squared error
    powers: Tensor  # (B, K), of the estimate
    floor: Tensor  # (B,), the NMSE that the error of H adds
    is_flagged: Tensor  # (B,), whether the stored H fails to explain the frame


class _Tables(NamedTuple):
    """All that depends on the site and the schedule alone."""

    measurement: Measurement
    mixture: MixtureFilters | None
    ris_to_bs: Tensor
    beam_powers: Tensor
    floor: float


class SiteStage(nn.Module):
    """Takes H from the survey, and estimates each user's g from Phi.

    It leaves a `Doubt` in `step.memory`, under the key `SiteStage`.

    Args:
        priors: "all", or "sparse" for nothing that the survey learned of the users, or "white" for
            H alone.
    """

    def __init__(self, site: Site, sparse_steps: int, priors: str = "all") -> None:
        super().__init__()
        self.site, self.priors = site, priors
        self.estimator = UserEstimator(sparse_steps)
        self._schedule: Schedule | None = None
        self._converted: dict[tuple[torch.dtype, torch.device], _Tables] = {}

    def forward(self, channel: Tensor, step: Step) -> Channels:
        """H, G and any D for Phi (B, P, N, K), with all ports of a dense antenna."""
        schedule, tables = step.schedule, self._tables_for(step.schedule, channel)
        channel, noise = step.in_batch_units(channel).transpose(1, 3), _entry_noise(step)
        frames = len(channel)
        if channel.device.type == "cpu":
            frames = max(_ENTRIES_AT_ONCE // (schedule.users * len(self.site.beams)), 1)
        groups = zip(channel.split(frames), noise.split(frames), strict=True)
        found = [self._estimate(tables, *group) for group in groups]
        user_to_ris, errors, unexplained = map(torch.cat, zip(*found, strict=True))
        powers = energy(user_to_ris.mT, 1) / schedule.ris_elements
        doubt = Doubt(errors, powers, tables.floor + unexplained, unexplained > 0)
        step.memory[SiteStage] = doubt

        direct = None
        if schedule.direct_link:
            # The reflected path has a mean over the slots too, and D is the rest of Phi's mean.
            sounded = torch.as_tensor(schedule.sounded_ports, device=channel.device)
            mean_row = tables.ris_to_bs[sounded] * step.least_squares.phases.mean(0)
            direct = channel.mean(-1).mT - mean_row @ user_to_ris
            error = (noise + errors * schedule.ris_elements).sum(1) / schedule.frame_shape[1]
            error = error * len(sounded) / positive(energy(direct))
            direct = step.in_received_units(to_all_ports(direct, schedule, error))
        ris_to_bs = tables.ris_to_bs.repeat(len(channel), 1, 1)
        return Channels(ris_to_bs, step.in_received_units(user_to_ris), ~doubt.is_flagged, direct)

    def floor(self, schedule: Schedule) -> float:
        """The NMSE that the error of the stored H adds, with its extension to unsounded ports."""
        covariance, ports = schedule.port_covariance, schedule.sounded_ports
        return self.site.error + (0 if covariance is None else extension_floor(covariance, ports))

    @torch.inference_mode(False)
    def prepare(self, schedule: Schedule) -> None:
        """Compute the matrices for this schedule, which the first frame would otherwise do."""
        if schedule.phases.requires_grad:
            raise InputError(
                "site computes its matrices once for a fixed Theta, so no gradient can reach the "
                "sounding phases. Give it a schedule whose phases do not require one."
            )
        if schedule is not self._schedule:
            site = self.site
            if self.priors != "all":
                site = site._replace(beam_powers=torch.ones(len(site.beams)) / len(site.beams))
            measurement = Measurement.of(site, schedule)
            mixture = MixtureFilters.of(site, measurement) if self.priors == "all" else None
            floor = self.floor(schedule)
            self._tables = _Tables(measurement, mixture, site.ris_to_bs, site.beam_powers, floor)
            self._schedule, self._converted = schedule, {}

    @torch.inference_mode(False)
    def _tables_for(self, schedule: Schedule, like: Tensor) -> _Tables:
        self.prepare(schedule)
        if (key := (like.dtype, like.device)) not in self._converted:
            self._converted[key] = converted(self._tables, like)
        return self._converted[key]

    def _estimate(
        self, tables: _Tables, channel: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """G (B, Nr, K), its expected errors (B, K), and the unexplained shares (B,)."""
        measurement, mixture = tables.measurement, tables.mixture
        seen, unexplained = measurement.observe(channel, noise)
        if self.priors == "white":
            mean, variance, _ = white_posterior(measurement, seen)
        else:
            learned = mixture and mixture.posterior(measurement, seen)
            beams = self.site.beams
            mean, variance = self.estimator(measurement, beams, tables.beam_powers, seen, learned)
        errors = (variance * seen.level[:, 0].square()).view(noise.shape)
        return (mean * seen.level).unflatten(0, noise.shape).mT, errors, unexplained


def converted(record: Record, like: Tensor) -> Record:
    """A named tuple with its tensors in the precision and on the device of the complex `like`."""
    if isinstance(record, Tensor):
        dtype = like.dtype if record.is_complex() else like.dtype.to_real()
        return cast(Record, record.to(like.device, dtype).resolve_conj().contiguous())
    if isinstance(record, tuple):
        return cast(Record, type(record)(*(converted(each, like) for each in record)))
    return record


def _entry_noise(step: Step) -> Tensor:
    """The noise variance (B, K) in an entry of the least-squares Phi, for a port with one visit."""
    assert step.symbols is not None
    updates = step.least_squares
    gains = real_diagonal(inverse(updates.code_grams * row_gram(step.symbols).mT.unsqueeze(1)))
    return step.batch_noise_variance[:, None] * (gains * updates.port_energy[:, None]).mean(1)
