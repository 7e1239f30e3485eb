"""What is trained, and the errors that it makes: a receiver, its schedule and a calibration."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from ntfas_torch.bals.depth_check import depth_check
from ntfas_torch.errors import InputError
from ntfas_torch.model.frames import Truth
from ntfas_torch.model.protocol import check_protocol
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.call import run_receiver
from ntfas_torch.receivers.checkpoint import describe_receiver
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.receivers.facts import own_protocol, protocol_of
from ntfas_torch.training.calibration import Calibration
from ntfas_torch.training.examples import Examples
from ntfas_torch.training.losses import beyond_misfit, misfit, supervised_errors
from ntfas_torch.training.network import has_weights, holders_of
from ntfas_torch.training.plan import Plan
from ntfas_torch.training.trained_schedule import TrainedSchedule

_SURFACE = ("seed", "hardware.ris_error_deg", "hardware.ris_error_db")


class Objective(LightningModule):
    """The receiver's weights and a learned schedule are trained on the plan's loss.

    A calibration is trained on the misfit to Y, with the receiver's estimates held fixed. The
    estimates already minimise that misfit, so its gradient does not need to pass through them.
    """

    def __init__(self, receiver: nn.Module, plan: Plan) -> None:
        super().__init__()
        self.receiver, self.plan = receiver, plan
        nominal = plan.scenario.schedule
        self.schedule = TrainedSchedule(nominal, plan.fixed_phases) if plan.learn_schedule else None
        self.calibration = Calibration(nominal) if plan.model.learn_calibration else None
        self.follows_loss = has_weights(receiver) or plan.learn_schedule
        self.holders = holders_of(receiver, nominal)
        self.has_own_protocol = plan.recordings is None and _has_own_protocol(receiver, plan)

    def sent(self) -> Schedule:
        """The schedule that frames are drawn under."""
        return self.plan.scenario.schedule if self.schedule is None else self.schedule()

    def believed(self) -> Schedule:
        """The schedule that the receiver works with. A calibration changes only this one."""
        if self.calibration is None:
            return self.sent()
        moved = self.calibration()
        return moved.with_weights(moved.phases.detach(), moved.codes)

    def drawn(self, truth: Truth, snr_db: float | Tensor) -> Examples:
        protocol = protocol_of(self.receiver) if self.has_own_protocol else self.sent()
        assert protocol is not None
        received, cascade = truth.receive(protocol, snr_db), truth.seen_cascade(protocol)
        return Examples(received, truth.reference, cascade, truth.symbols, truth.direct)

    def receive(self, truth: Truth, snr_db: float | Tensor) -> tuple[Estimate, Tensor]:
        """The estimate of drawn frames, and the errors (F, terms) that make up the loss."""
        examples = self.drawn(truth, snr_db)
        estimate = self.estimate(examples)
        return estimate, self.errors(estimate, examples)

    def estimate(self, examples: Examples) -> Estimate:
        name, system = self.plan.model.name, self.plan.scenario.system
        with self._receiver_on(self.believed()), depth_check(False):
            return run_receiver(name, self.receiver, *examples[:2], system)

    def errors(self, estimate: Estimate, examples: Examples) -> Tensor:
        """(F, terms). A failed frame counts as an all-zero estimate, and has no gradient."""
        terms = []
        if self.follows_loss and self.plan.loss == "supervised":
            terms.append(supervised_errors(estimate, examples))
        elif self.follows_loss:
            terms.append(self._misfit(estimate, examples, self.believed()))
        if self.calibration is not None:
            fixed: dict[str, Any] = {
                name: each.detach() for name, each in vars(estimate).items() if each is not None
            }
            terms.append(self._misfit(replace(estimate, **fixed), examples, self.calibration()))
        return torch.cat(terms, -1)

    def entry(self) -> dict[str, Any]:
        """What a checkpoint says of the receiver."""
        plan, scenario = self.plan, self.plan.scenario
        schedule = scenario.schedule if self.schedule is None else self.schedule.frozen()
        facts = scenario.system, plan.learn_schedule, plan.channel_file, scenario.constellation
        entry = describe_receiver(self.receiver, schedule, *facts)
        if self.calibration is not None:
            drawn = {name: scenario.settings.get(name, 0) for name in _SURFACE}
            phases = self.calibration.frozen().phases
            entry["calibration"] = {"phases": phases, "surface": None if plan.recordings else drawn}
        return entry

    def _misfit(self, estimate: Estimate, examples: Examples, schedule: Schedule) -> Tensor:
        if reason := beyond_misfit(estimate, schedule):
            raise InputError(
                f"The misfit to Y cannot judge {self.plan.model.name}: {reason}. Train it with the "
                "truth, and calibrate with model.receiver=bals."
            )
        return misfit(estimate, examples.received, schedule)

    @contextmanager
    def _receiver_on(self, schedule: Schedule) -> Iterator[None]:
        """Replaces the schedule in all submodules for a while, as a user's forward takes none."""
        holders = [] if schedule is self.plan.scenario.schedule else self.holders
        own = [part.schedule for part in holders]
        try:
            for part in holders:
                part.schedule = schedule
            yield
        finally:
            for part, kept in zip(holders, own, strict=True):
                part.schedule = kept


def _has_own_protocol(receiver: nn.Module, plan: Plan) -> bool:
    """Whether its frames are sent under another protocol than the run's, as in a comparison."""
    scenario = plan.scenario
    if (protocol := own_protocol(receiver, scenario.schedule)) is None:
        return False
    if plan.learn_schedule or plan.model.learn_calibration or plan.loss != "supervised":
        raise InputError(
            f"{plan.model.name} sends its frames under its own protocol. A learned schedule, a "
            "calibration and the self-supervised loss all need the run's schedule. Train it with "
            "loss=supervised, and without model.learn.schedule and model.learn.calibration."
        )
    check_protocol(protocol, scenario.system, scenario.device, scenario.ris_states)
    return True
