"""The first half of a survey: decode long frames, a few at a time, and find H and the users."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.first_stage import fastest_start
from ntfas_torch.bals.parafac import Channels, rank_one_fits
from ntfas_torch.bals.step import Step
from ntfas_torch.errors import IdentifiabilityError, InputError, Suggestion, with_suggestions
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.separability import surface_phases
from ntfas_torch.model.sounding import design_phases
from ntfas_torch.receivers.refined import RefinedReceiver
from ntfas_torch.solvers.site.beams import Beams
from ntfas_torch.solvers.site.site import port_visits, to_all_ports
from ntfas_torch.solvers.site.survey import Survey, Users
from ntfas_torch.training.plan import Plan

_MOST_USERS = 2048
"""The prior is learned from at most this many users, spread evenly over the survey."""
_BATCH_ENTRIES = 2**22
_CHANGING, _NOT_ONE_SITE = 0.01, 0.15
"""Shares of the frames' power that one H leaves unexplained."""
_POOR_H = 0.01

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Surveyed:
    """What the long frames say.

    Attributes:
        ris_to_bs: H (N, Nr), on all ports.
        error: its NMSE.
        users: K from each frame that was kept, in the order of the frames.
        snr_db: the median of the frames' estimated SNR.
    """

    ris_to_bs: Tensor
    error: float
    beams: Beams
    users: Users
    snr_db: float


@torch.no_grad()
def decode_survey(plan: Plan, frames: int, beams: Beams) -> Surveyed:
    """Decode `frames` long frames. Only Y, the reference symbols and the schedule are used."""
    schedule = plan.scenario.schedule if plan.recordings else _long_schedule(plan)
    receiver, noise_gain = _receiver(schedule, plan)
    log.info(f"Surveying the site with {frames} frames of {schedule.frame_shape[1]} slots.")
    survey = Survey(port_visits(schedule), beams)
    kept = np.linspace(0, frames - 1, max(_MOST_USERS // schedule.users, 2)).round()
    done, usable, snrs = 0, 0, []
    for received, reference in _batches(plan, schedule, frames):
        # In physical units, the noise variance could be too small for single precision.
        peak = torch.view_as_real(received).abs().flatten(1).amax(1)
        received = received / peak[:, None, None, None, None]
        estimate = receiver(received, reference).to("cpu")
        power = received.abs().square().flatten(1).mean(1).cpu()
        assert estimate.noise_variance is not None
        keep = torch.as_tensor(np.isin(np.arange(done, done + len(power)), kept))
        ok, noise = estimate.ok, estimate.noise_variance
        if ok.any():
            found = estimate.ris_to_bs[ok], estimate.user_to_ris[ok]
            survey.add(*found, noise[ok] * noise_gain, keep[ok])
        snrs += (power / noise - 1)[ok & keep].tolist()
        done, usable = done + len(power), usable + int(ok.sum())
    if len(snrs) < 2:
        raise InputError(f"Only {usable} of the survey's {frames} frames could be decoded.")
    if usable < frames:
        log.warning(f"{frames - usable} of {frames} frames could not be decoded, and are left out.")

    findings = survey.findings()
    _check_site(findings.variation, findings.error, plan)
    ris_to_bs = to_all_ports(findings.ris_to_bs, schedule, torch.tensor(findings.error).double())
    snr_db = 10 * math.log10(max(float(np.median(snrs)), 1e-3))
    return Surveyed(ris_to_bs, findings.error, beams, findings.users, snr_db)


def _long_schedule(plan: Plan) -> Schedule:
    """The run's schedule, with as many slots as tell all elements apart."""
    schedule, states = plan.scenario.schedule, plan.scenario.ris_states
    elements, direct_link = schedule.ris_elements, schedule.direct_link
    if surface_phases(schedule)[1] == elements:
        return schedule
    slots = elements + direct_link
    if states is not None:  # a few states give orthogonal columns only for such numbers of slots
        slots = -(-slots // 4) * 4
    phases = design_phases(slots, elements, direct_link=direct_link, ris_states=states)
    return schedule.replace(phases=phases)


def _receiver(schedule: Schedule, plan: Plan) -> tuple[RefinedReceiver, float]:
    """The receiver for the sounded ports, and the cascade's error over the noise variance."""
    phases, rank = surface_phases(schedule)
    if rank < schedule.ris_elements:
        raise IdentifiabilityError(
            f"These frames have {rank} independent slots for {schedule.ris_elements} elements, and "
            "a survey must tell all elements apart in each frame. Record frames with "
            f"{schedule.ris_elements + schedule.direct_link} slots. They may have few symbols."
        )
    unmixing = torch.as_tensor(np.linalg.solve(phases.conj().T @ phases, phases.conj().T).T)
    on_device = unmixing.to(plan.scenario.device, plan.scenario.dtype)

    def separate(channel: Tensor, step: Step) -> Channels:
        """One rank-one fit for each element. Centred phases leave any direct link out of it."""
        weights = step.least_squares.port_energy.sqrt()[:, None]
        fit = rank_one_fits(channel.transpose(1, 3) @ on_device * weights)
        direct = torch.zeros_like(channel[:, 0]) if schedule.direct_link else None
        return fit._replace(ris_to_bs=fit.ris_to_bs / weights, direct=direct)

    sounded = schedule.replace(
        selection=schedule.sounded_selection,
        num_ports=len(schedule.sounded_ports),
        port_covariance=None,
    )
    init = fastest_start(schedule.system())
    receiver = RefinedReceiver(sounded, plan.scenario.constellation, init=init, stage2=separate)
    return receiver, float(unmixing.abs().square().sum(0).mean()) / schedule.symbols


def _batches(plan: Plan, schedule: Schedule, frames: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Y and the reference symbols. Drawn frames have SNRs all over the plan's range."""
    system = schedule.system()
    size = max(_BATCH_ENTRIES // (system.rows * system.symbols), 1)
    scenario, (low, high) = replace(plan.scenario, system=system), plan.snr_range
    for start in range(0, frames, size):
        count = min(size, frames - start)
        if plan.recordings:
            examples = plan.recordings.take(range(start, start + count), scenario.device)
            yield examples.received, examples.reference
        else:
            draws = scenario.draws(start, count, "survey")
            truth = scenario.truth(draws)
            snr_db = low if low == high else low + (high - low) * draws.uniform("snr", 1)[:, 0]
            yield truth.receive(schedule, snr_db), truth.reference


def _check_site(variation: float, error: float, plan: Plan) -> None:
    cause = f"One H leaves {variation:.0%} of the power of the survey's channels unexplained"
    if variation > _NOT_ONE_SITE:
        message = f"{cause}, so these frames are not of one site. H must be the same in all frames."
        fixes = [Suggestion({"site_seed": 1}, "draws one H for all frames")]
        is_drawn = not plan.recordings and not plan.channel_file
        is_open = is_drawn and plan.scenario.settings.get("site_seed") is None
        raise InputError(with_suggestions(message, fixes if is_open else []))
    if variation > _CHANGING:
        log.warning(
            f"{cause}. Either H changed during the survey, or the frames hold an effect that the "
            "model lacks, such as moving users or a direct link. The site will be inaccurate."
        )
    if error > _POOR_H:
        log.warning(
            f"H is known only to an NMSE of {10 * math.log10(error):.0f} dB, and no estimate can "
            "be better than that. Survey more frames, or frames of a higher SNR."
        )
