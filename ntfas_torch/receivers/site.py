"""A receiver for a surveyed site, which estimates a large surface from a few slots."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.bals.problem import Factors, Solution
from ntfas_torch.bals.step import Step
from ntfas_torch.checks import one_of, whole_number
from ntfas_torch.errors import AccuracyWarning, InputError, OptionError
from ntfas_torch.linalg import positive, squared_magnitude
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import System
from ntfas_torch.receivers.checkpoint import Checkpoint, read_trained
from ntfas_torch.receivers.checkpoint_kind import CheckpointKind
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.receivers.refined import RefinedReceiver
from ntfas_torch.solvers.em.step import EMState
from ntfas_torch.solvers.site.site import Site
from ntfas_torch.solvers.site.stage import PRIORS, Doubt, SiteStage

SPARSE_STEPS, MOST_SPARSE_STEPS = 8, 100
_MANY_FLAGGED = 0.2
_POOR_NMSE_DB = -6


class SiteReceiver(RefinedReceiver):
    """The refined receiver with a stage 2 that knows the site, and so needs far fewer slots.

    A survey, `train("site", ...)`, has learned H and the directions that the users' signals come
    from. Stage 1 and the soft decisions are those of `RefinedReceiver`. Stage 2 then estimates only
    G, as a posterior mean under three priors: users like the surveyed ones, a few paths from any
    direction, and independent entries. Each prior is weighted by how well it explains the frame.

    `estimate.expected_nmse` (...) is the normalised mean squared error that the receiver expects of
    each frame's cascade. `estimate.converged` is false for a frame that the stored H does not
    explain. The receiver warns if there are many such frames, or if the slots are too few for the
    channel.

    Args:
        schedule: with the site's N and Nr, and any users, slots, symbols and sounding phases.
        site: the checkpoint of a survey, or a `SiteReceiver` that holds the site.
        modulation: as for `RefinedReceiver`. By default that of the survey.
        priors: "all". To see what each part adds, "sparse" leaves out what the survey learned of
            the users, and "white" uses H alone.
        trained: with False, the estimator of G uses its closed-form rules and no trained weights.
        sparse_steps: the number of steps of sparse Bayesian learning. Trained weights fix it.
        **options: those of `RefinedReceiver`, but not `stage2`.

    Example:
        >>> receiver = SiteReceiver(schedule, "survey/best.ckpt")
        >>> estimate = receiver(received, reference)
        >>> estimate.cascade, estimate.expected_nmse
    """

    knows_ris_to_bs = True

    def __init__(
        self,
        schedule: Schedule,
        site: Any = None,
        modulation: Any = None,
        *,
        priors: str = "all",
        trained: bool = True,
        sparse_steps: int | None = None,
        **options: Any,
    ) -> None:
        if "stage2" in options:
            raise OptionError("SiteReceiver has its own stage 2. Give yours to RefinedReceiver.")
        surveyed, weights = _survey(site)
        if not trained or priors != "all":
            weights = {}  # they were trained for all priors together
        steps = surveyed.get("sparse_steps", SPARSE_STEPS)
        if sparse_steps is not None and sparse_steps != steps and weights:
            raise OptionError(
                f"This site's estimator was trained with {steps} sparse steps. Survey it again "
                f"with model.sparse_steps={sparse_steps}, or give trained=false."
            )
        steps = steps if sparse_steps is None else sparse_steps
        stage = SiteStage(
            Site.restored(surveyed["site"]),
            whole_number("sparse_steps", steps, least=0, most=MOST_SPARSE_STEPS),
            one_of("priors", priors, PRIORS),
        )
        modulation = surveyed.get("modulation", "16psk") if modulation is None else modulation
        if isinstance(schedule, Schedule):
            _check_schedule(schedule, stage.site)
        super().__init__(schedule, modulation, stage2=stage, **options)
        self.load_state_dict({k: v for k, v in weights.items() if "stage2" in k}, strict=False)

    @property
    def site_stage(self) -> SiteStage:
        """Stage 2, with the site and the estimator's weights."""
        assert isinstance(self.stage2, SiteStage)
        return self.stage2

    def forward(
        self, received: Any, reference: Any, *, schedule: Schedule | None = None
    ) -> Estimate:
        """Estimate the symbols and both channels, as `BALSReceiver` does.

        On a GPU, the call waits for the device, unless `layers` is given.
        """
        estimate = super().forward(received, reference, schedule=schedule)
        if estimate.ok.device.type == "cpu" or self.first_stage.layers is None:
            # With priors left out on purpose, a poor estimate does not mean too few slots.
            judges_slots = self.site_stage.priors == "all"
            _warn_if_poor(estimate, schedule or self.schedule, judges_slots)
        return estimate

    def own_parts(self) -> dict[str, Any]:
        return {role: part for role, part in super().own_parts().items() if role != "stage2"}

    def options(self) -> dict[str, Any]:
        stage = self.site_stage
        own = {"priors": stage.priors, "sparse_steps": len(stage.estimator.sparse.pulls)}
        return {**super().options(), **own, "site": stage.site.stored()}

    def workspace(self, system: System) -> int:
        # This takes the place of the Nr x Nr matrices of the usual stage 2.
        own = system.users * (6 * len(self.site_stage.site.beams) + 2**15)
        return super().workspace(system) - 4 * system.ris_elements**2 + own

    def _solution(
        self,
        state: EMState,
        factors: Factors,
        frames: Step,
        likeliest: Tensor | None = None,
        mean_rotation: Tensor | None = None,
    ) -> Solution:
        solution = super()._solution(state, factors, frames, likeliest, mean_rotation)
        doubt: Doubt = frames.memory[SiteStage]
        # G is the mean over each user's rotations, so an uncertain rotation adds to its error.
        kept = 1 if mean_rotation is None else squared_magnitude(mean_rotation[..., 0])
        errors = (doubt.errors + doubt.powers * (1 - kept)).sum(1)
        expected = errors / positive((doubt.errors + doubt.powers).sum(1)) + doubt.floor
        # An estimate that is computed from the wrong H cannot be trusted at all.
        expected = torch.where(doubt.is_flagged, 1, expected.clamp_max(1))
        return solution._replace(expected_nmse=expected.detach())


class SiteKind(CheckpointKind):
    name, receiver, catalog_name = "site", SiteReceiver, "site"
    any_users = True
    training_job = "ntfas_torch.training.survey.run:survey"


def _survey(site: Any) -> tuple[Mapping[str, Any], Mapping[str, Tensor]]:
    """The options and the weights that a survey has left, from any form of the argument `site`."""
    if isinstance(site, str | os.PathLike):
        site = read_trained(os.fspath(site))
    if isinstance(site, Checkpoint) and site.kind == SiteKind.name:
        return site.options, site.weights
    if isinstance(site, SiteReceiver):
        return site.options(), site.state_dict()
    if isinstance(site, Mapping):  # as `options` gives it
        return {"site": site}, {}
    if isinstance(site, Checkpoint):
        raise InputError(
            f"{site.path} holds a trained {site.kind} receiver, and no site. Survey the site with "
            "ntfas-train model.receiver=site, and give the best.ckpt of that run."
        )
    raise OptionError(
        "SiteReceiver needs a surveyed site: the path of its checkpoint, or the receiver that "
        f'train("site", ...) has given. It was given {type(site).__name__}.'
    )


def _check_schedule(schedule: Schedule, site: Site) -> None:
    ports, elements = site.ris_to_bs.shape
    if (schedule.num_ports, schedule.ris_elements) != (ports, elements):
        raise InputError(
            f"The site was surveyed with {ports} ports and {elements} RIS elements, and this "
            f"system has {schedule.num_ports} and {schedule.ris_elements}. Use "
            f"system.ports={ports} system.ris_elements={elements}, or survey this system."
        )
    phases = schedule.phase_values
    if schedule.direct_link and abs(phases - phases[0]).max() <= 1e-6 * abs(phases).max():
        raise InputError(
            "Theta is the same in all slots, so the surface cannot be told from the direct link. "
            "Raise system.slots."
        )


def _warn_if_poor(estimate: Estimate, schedule: Schedule, judges_slots: bool) -> None:
    """The messages hold no numbers from the frames, so that a long run prints each only once."""
    assert estimate.expected_nmse is not None
    expected = estimate.expected_nmse[estimate.ok]
    is_flagged = ~estimate.converged[estimate.ok] & (expected >= 1)
    if is_flagged.sum() > _MANY_FLAGGED * len(expected):
        message = (
            "The stored H does not explain many of these frames, so their channel estimates are "
            "wrong, and they have converged=false. The checkpoint is of another site, or the site "
            "has changed. Survey it again with ntfas-train model.receiver=site."
        )
    elif judges_slots and expected[~is_flagged].mean() > 10 ** (_POOR_NMSE_DB / 10):
        slots = schedule.frame_shape[1]
        message = (
            f"{slots} slots are too few for the channel at hand at this SNR: site expects an NMSE "
            f"above {_POOR_NMSE_DB} dB. Users with many paths, or unlike those of the survey, need "
            "more. Raise system.slots."
        )
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=2)
