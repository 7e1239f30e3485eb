"""Building the methods of a case from the catalog, and finding the effects that each ignores."""

import inspect
import logging
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from ntfas_torch.errors import (
    IdentifiabilityError,
    InputError,
    OptionError,
    Suggestion,
    with_suggestions,
)
from ntfas_torch.experiments.methods import Method, SemiBlind
from ntfas_torch.experiments.options import CaseOptions
from ntfas_torch.experiments.shortest_frame import shortest_frame
from ntfas_torch.linalg import as_complex
from ntfas_torch.model.effects import Effect, SurfaceError
from ntfas_torch.model.frames import effect_name
from ntfas_torch.model.identifiability import SITE_ROUTE
from ntfas_torch.model.payload import Payload
from ntfas_torch.model.protocol import Protocol, check_protocol, has_timeline
from ntfas_torch.model.schedule import Schedule, is_ntfas
from ntfas_torch.options.codes import build_coding
from ntfas_torch.options.receiver_config import ReceiverConfig, unused_checkpoint
from ntfas_torch.options.scenario import Scenario
from ntfas_torch.options.sizes import working_sizes
from ntfas_torch.receivers.calibration import load_calibration
from ntfas_torch.receivers.checkpoint import read_trained
from ntfas_torch.receivers.facts import effect_limits, has_method, own_protocol, protocol_of
from ntfas_torch.receivers.held_schedule import schedule_differences, schedule_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ConfiguredMethod:
    """A method, with how it is shown and which ports its link may use.

    Attributes:
        payload: the layout of its X, if that is not the case's.
    """

    method: Method
    label: str
    sounded_ports_only: bool
    payload: Payload | None = None

    def ignores(self, effects: tuple[Effect, ...]) -> list[str]:
        """The options of the effects under which its model does not hold."""
        models = self.method.models
        left = [] if models is None else [each for each in effects if not isinstance(each, models)]
        return [effect_name(effect) for effect in left]


def build_methods(
    options: CaseOptions, scenario: Scenario, payload: Payload, design: str | None
) -> dict[str, ConfiguredMethod]:
    """The named receivers, or those of the default list that apply."""
    entries, checkpoint = options.entries, options.checkpoint
    asked_for = {next(iter(entries))}
    if checkpoint is not None:
        users = {name for name, entry in entries.items() if entry.checkpoint == checkpoint}
        if not users:
            raise unused_checkpoint(checkpoint, "receivers", list(entries))
        asked_for |= users
    believed = _believed_schedule(options.calibration, scenario)

    methods, refusals = {}, {}
    for name, entry in entries.items():
        try:
            methods[name] = _configure(entry, options, scenario, payload, believed, design)
        except InputError as error:
            if options.named or name in asked_for or isinstance(error, OptionError):
                fixes = working_sizes(scenario) if isinstance(error, IdentifiabilityError) else []
                raise type(error)(with_suggestions(f"{name}: {error}", fixes)) from error
            refusals[name] = error
    for name, refusal in refusals.items():
        log.info(f"Leaving out {name}. {str(refusal).replace(SITE_ROUTE, '')}")
    return methods


def _believed_schedule(calibration: str | None, scenario: Scenario) -> Schedule:
    """The schedule that receivers assume. Frames are still sent under the nominal one."""
    if calibration is None:
        return scenario.schedule
    schedule = load_calibration(calibration, scenario.schedule)
    surface = read_trained(calibration).surface or {}
    if others := [f"{k}={v}" for k, v in surface.items() if v != scenario.settings.get(k, 0)]:
        log.warning(
            f"{calibration} was learned on the surface of {' '.join(others)}, and this run "
            "simulates another. Set those options to test it on the surface that it was learned on."
        )
    return schedule


def _configure(
    entry: ReceiverConfig,
    options: CaseOptions,
    scenario: Scenario,
    payload: Payload,
    believed: Schedule,
    design: str | None,
) -> ConfiguredMethod:
    own, short_schedule = payload, None
    if entry.shortest_frame:
        if entry.frame_references is not None:
            raise OptionError("shortest_frame sets the number of pilots. Drop frame_references.")
        system, short_schedule = shortest_frame(scenario)
        own, believed = Payload(system), short_schedule
    elif entry.frame_references is not None:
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
    sends_pilots = has_method(made, "pilots", "system", "modulation")
    if short_schedule is not None and not (sends_pilots and own_protocol(made, believed) is None):
        raise OptionError(
            "shortest_frame is for a receiver that sends pilots, such as pilots, and that takes "
            "the schedule which the run gives it."
        )
    if not isinstance(made, Method):
        receiver, protocol = made, short_schedule or _protocol(entry, made, scenario, believed)
        if sends_pilots:
            own = _with_pilots(own, entry.name, receiver, scenario)
        if design is not None and not has_timeline(protocol):
            log.info(
                f"The spectral efficiency of {entry.name} is that of a link with a diagonal "
                f"surface. {type(protocol).__name__} serves only to estimate its channels."
            )
        made = SemiBlind(entry.name, receiver, protocol, own.system)
        is_calibrated = believed is not scenario.schedule and protocol is scenario.schedule
        made.models = _modelled_effects(entry.name, receiver, scenario, is_calibrated)
    return ConfiguredMethod(
        made, entry.label, entry.sounded_ports_only, None if own is payload else own
    )


def _protocol(
    entry: ReceiverConfig, receiver: Any, scenario: Scenario, believed: Schedule
) -> Protocol:
    """What its frames are sent under: the run's schedule, unless it has brought its own."""
    if (stored := entry.weights) is not None and stored.learned_schedule:
        return stored.schedule
    if protocol_of(receiver) is None and isinstance(receiver, nn.Module):
        _warn_of_inner_protocol(entry.name, receiver, believed)
    if (own := own_protocol(receiver, believed)) is None:
        return scenario.schedule
    if is_ntfas(own):
        sizes = scenario.system
        if own.system(sizes.symbols, sizes.references) != sizes:
            raise OptionError(
                f"It was built for {own}, and this run has {scenario.schedule}. Give the run its "
                "schedule, as schedule=receiver.schedule, or give its class instead of an instance."
            )
        if not entry.checkpoint:
            log.info(f"{entry.name} sends its frames under its own schedule.")
    check_protocol(own, scenario.system, scenario.device, scenario.ris_states)
    if not has_timeline(own):  # one frame shows whether it carries the run's effects
        scenario.truth(scenario.draws(0, 1)).mixing(own)
    return own


def _warn_of_inner_protocol(name: str, wrapper: nn.Module, believed: Schedule) -> None:
    """A wrapper that names no protocol gets the run's frames, whatever its parts expect."""
    inner = (getattr(part, "protocol", None) for part in wrapper.modules())
    if any(isinstance(each, Protocol) and each is not believed for each in inner):
        kind = "protocol"
    elif (held := schedule_of(wrapper)) is not None and schedule_differences(held, believed):
        kind = "schedule"
    else:
        return
    log.warning(
        f"A part of {name} holds another {kind} than the run's, but {name} is sent the run's "
        f"frames. To send them under that {kind}, keep it as self.{kind}."
    )


def _with_pilots(payload: Payload, name: str, receiver: Any, scenario: Scenario) -> Payload:
    system = payload.system
    try:
        pilots = receiver.pilots(system, scenario.constellation)
    except IdentifiabilityError as error:
        fixes = [
            Suggestion({"system.references": system.users}, "for all receivers"),
            Suggestion({f"++catalog.{name}.frame_references": system.users}, f"for {name} alone"),
        ]
        would_help = system.references < system.users < system.symbols
        raise InputError(with_suggestions(str(error), fixes if would_help else [])) from error
    pilots = as_complex(pilots).numpy(force=True)
    if pilots.shape != (shape := (system.users, system.references)):
        raise InputError(f"pilots() must return (K, R) = {shape}, and gave {pilots.shape}.")
    return replace(payload, pilots=pilots)


def _modelled_effects(
    name: str, receiver: Any, scenario: Scenario, is_calibrated: bool
) -> tuple[type[Effect], ...] | None:
    """The kinds of the run's effects that the receiver allows for. It is not told their sizes."""
    limits = effect_limits(receiver)
    if limits is None:
        return None
    allowed: list[type[Effect]] = [SurfaceError] if is_calibrated else []
    for effect in scenario.effects:
        option = effect_name(effect)
        size, limit = scenario.settings.get(option), limits.get(option)
        if limit is not None and isinstance(size, int | float) and size > limit:
            short_name = option.rpartition(".")[2]
            log.warning(f"{option}={size:g} is beyond {name}'s max_{short_name}={limit:g}.")
        elif limit is not None:
            allowed.append(type(effect))
    return tuple(allowed)
