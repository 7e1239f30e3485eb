"""From a case's catalog entries to the contenders that run, and what each is not built for."""

import inspect
import logging
from dataclasses import dataclass, replace
from typing import Any

from ntfas_torch.errors import (
    IdentifiabilityError,
    InputError,
    OptionError,
    Suggestion,
    with_suggestions,
)
from ntfas_torch.experiments.methods import Method, SemiBlind
from ntfas_torch.experiments.options import CaseOptions
from ntfas_torch.model.effects import DirectLink, Effect, FrequencyOffset, Mobility, SurfaceError
from ntfas_torch.model.payload import Payload
from ntfas_torch.model.schedule import Schedule, Transmission
from ntfas_torch.options.codes import build_coding
from ntfas_torch.options.receiver_config import ReceiverConfig
from ntfas_torch.options.scenario import Scenario
from ntfas_torch.options.sizes import working_sizes
from ntfas_torch.receivers.base import Receiver
from ntfas_torch.receivers.calibration import load_calibration
from ntfas_torch.receivers.call import BUILT_IN
from ntfas_torch.receivers.checkpoint import read_trained
from ntfas_torch.receivers.held_schedule import schedule_differences
from ntfas_torch.receivers.pilots import PilotReceiver, orthogonal_pilots
from ntfas_torch.receivers.tracking import TrackingReceiver
from ntfas_torch.receivers.trilinear import TrilinearReceiver

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ConfiguredMethod:
    """A contender, with how it is shown and which ports its link may use.

    Attributes:
        payload: the layout of its X, if that is not the case's.
    """

    contender: Method
    label: str
    sounded_ports_only: bool
    payload: Payload | None = None

    def ignores(self, effects: tuple[Effect, ...]) -> list[str]:
        """The options of the effects under which its model does not hold."""
        models = self.contender.models
        left = [] if models is None else [each for each in effects if not isinstance(each, models)]
        return [effect.option or type(effect).__name__ for effect in left]


def build_entrants(
    options: CaseOptions, scenario: Scenario, payload: Payload, design: str | None
) -> dict[str, ConfiguredMethod]:
    """The named receivers, or those of the default list that apply."""
    entries, checkpoint = options.entries, options.checkpoint
    asked_for = {next(iter(entries))}
    if checkpoint is not None:
        users = {name for name, entry in entries.items() if entry.checkpoint == checkpoint}
        if not users:
            raise InputError("checkpoint is given, but no receiver uses it. Add unrolled to them.")
        asked_for |= users
    believed = _believed_schedule(options.calibration, scenario)

    entrants, refusals = {}, {}
    for name, entry in entries.items():
        try:
            entrants[name] = _entrant(entry, options, scenario, payload, believed, design)
        except InputError as error:
            if options.named or name in asked_for or isinstance(error, OptionError):
                mends = working_sizes(scenario) if isinstance(error, IdentifiabilityError) else []
                raise type(error)(with_suggestions(f"{name}: {error}", mends)) from error
            refusals[name] = error
    for name, refusal in refusals.items():
        log.info(f"Leaving out {name}. {refusal}")
    return entrants


def _believed_schedule(calibration: str | None, scenario: Scenario) -> Schedule:
    """What receivers take the schedule for. Frames are sent under the nominal one."""
    if calibration is None:
        return scenario.schedule
    schedule = load_calibration(calibration, scenario.schedule)
    surface = read_trained(calibration).surface or {}
    if others := [f"{k}={v}" for k, v in surface.items() if v != scenario.settings.get(k, 0)]:
        log.warning(
            f"{calibration} was learned on the surface of {' '.join(others)}, and this run "
            "simulates another. Give those options to test it on its own surface."
        )
    return schedule


def _entrant(
    entry: ReceiverConfig,
    options: CaseOptions,
    scenario: Scenario,
    payload: Payload,
    believed: Schedule,
    design: str | None,
) -> ConfiguredMethod:
    own = payload
    if entry.frame_references is not None:
        system = replace(scenario.system, references=entry.frame_references)
        coding = build_coding(options.code, options.code_rate, system, scenario.constellation)
        own = Payload(system, coding)
    offered: dict[str, Any] = {"system": own.system, "modulation": scenario.constellation}
    offered |= {"coding": own.coding, "ris_states": scenario.ris_states}
    target = entry.target
    if inspect.isclass(target) and issubclass(target, Method):
        offered |= {"design": design, "phase_bits": options.phase_bits}
        believed = scenario.schedule
    made = entry.build(scenario.device, scenario.channel, schedule=believed, **offered)
    if isinstance(made, PilotReceiver):
        own = _with_pilots(own, entry.name, scenario)
    if not isinstance(made, Method):
        protocol = _protocol(entry, made, scenario, believed)
        receiver, made = made, SemiBlind(entry.name, made, protocol, own.system)
        if isinstance(receiver, Receiver | TrilinearReceiver):
            made.workspace = receiver.workspace(own.system) // 4  # the budget allows for four
        made.models = _models(entry.name, receiver, scenario, believed is not scenario.schedule)
    return ConfiguredMethod(
        made, entry.label, entry.sounded_ports_only, None if own is payload else own
    )


def _protocol(
    entry: ReceiverConfig, receiver: Any, scenario: Scenario, believed: Schedule
) -> Transmission:
    """What its frames are sent under: the run's schedule, unless it has brought its own."""
    if isinstance(receiver, TrilinearReceiver):
        return receiver.schedule
    if (stored := entry.weights) is not None and stored.learned_schedule:
        return stored.schedule
    if not isinstance(receiver, Receiver) or not schedule_differences(receiver.schedule, believed):
        return scenario.schedule
    sizes = scenario.system
    if receiver.schedule.system(sizes.symbols, sizes.references) != sizes:
        raise OptionError(
            f"It was built for {receiver.schedule}, and this run has {scenario.schedule}. Give the "
            "run its schedule, as schedule=receiver.schedule, or give its class to build."
        )
    if not entry.checkpoint:
        log.info(f"{entry.name} sends its frames under its own schedule.")
    return receiver.schedule


def _with_pilots(payload: Payload, name: str, scenario: Scenario) -> Payload:
    users, references = payload.system.users, payload.system.references
    if references < users:
        mends = [
            Suggestion({"system.references": users}, "for all receivers"),
            Suggestion({f"++catalog.{name}.frame_references": users}, f"for {name} alone"),
        ]
        message = f"{users} users need {users} columns of pilots, and the frame has {references}."
        raise InputError(with_suggestions(message, mends if payload.system.symbols > users else []))
    return replace(payload, pilots=orthogonal_pilots(users, references, scenario.constellation))


def _models(
    name: str, receiver: Any, scenario: Scenario, calibrated: bool
) -> tuple[type[Effect], ...] | None:
    if type(receiver) not in BUILT_IN:
        return None
    if isinstance(receiver, TrilinearReceiver):
        return ()
    allowed = {DirectLink: receiver.schedule.direct_link, SurfaceError: calibrated}
    if isinstance(tracker := getattr(receiver, "base", receiver), TrackingReceiver):
        for kind, limit in (FrequencyOffset, "max_cfo"), (Mobility, "max_doppler"):
            size, most = scenario.settings.get(kind.option or "", 0), getattr(tracker, limit)
            allowed[kind] = size <= most
            if size > most:
                log.warning(f"{kind.option}={size:g} is beyond {name}'s {limit}={most:g}.")
    return tuple(kind for kind, on in allowed.items() if on)
