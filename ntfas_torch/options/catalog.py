"""Factories for the entries of `conf/catalog.yaml` that need more than a constructor call."""

import inspect
import logging
from dataclasses import asdict
from typing import Any

from torch import nn

from ntfas_torch.bals.first_stage import fastest_start
from ntfas_torch.checks import one_of
from ntfas_torch.coding.link import CodedLink
from ntfas_torch.errors import InputError, Suggestion, with_suggestions
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.slot_schedule import design_slot_schedule
from ntfas_torch.model.system import System
from ntfas_torch.options.channel_files import File
from ntfas_torch.options.targets import WithScenario
from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.receivers.checkpoint import (
    Checkpoint,
    read_trained,
    shipped_checkpoint,
)
from ntfas_torch.receivers.checkpoint_kind import checkpoint_kinds
from ntfas_torch.receivers.recipe import is_own_part
from ntfas_torch.receivers.refined import RefinedReceiver
from ntfas_torch.receivers.tracking import TrackingReceiver
from ntfas_torch.receivers.trilinear import TrilinearReceiver
from ntfas_torch.receivers.turbo import TurboReceiver

log = logging.getLogger(__name__)


def refined(
    schedule: Schedule, system: System, modulation: Constellation | None, **options: Any
) -> RefinedReceiver:
    """`RefinedReceiver`, from a random start where frames are too short for the algebraic one."""
    init = fastest_start(system)
    return RefinedReceiver(schedule, _known(modulation), **{"init": init, **options})


def tracking(
    schedule: Schedule, modulation: Constellation | None, **limits: Any
) -> TrackingReceiver:
    """`TrackingReceiver`. The modulation must be given."""
    return TrackingReceiver(schedule, _known(modulation), **limits)


def turbo(
    schedule: Schedule,
    system: System,
    modulation: Constellation | None,
    coding: CodedLink | None,
    base: str = "auto",
    max_cfo: float = 1.0,
    max_doppler: float = 0.2,
    **options: Any,
) -> TurboReceiver:
    """`TurboReceiver` on `refined` or on `tracking`.

    `evaluate` replaces `auto` by `tracking` if it has added that receiver to the default ones.
    """
    if coding is None:
        raise InputError(
            with_suggestions("This receiver needs a channel code.", [Suggestion({"code": "ldpc"})])
        )
    made: Any
    if one_of("catalog.turbo.base", base, ("auto", "refined", "tracking")) == "tracking":
        made = tracking(schedule, modulation, max_cfo=max_cfo, max_doppler=max_doppler)
    else:
        made = refined(schedule, system, modulation)
    return TurboReceiver(made, code=coding, **options)


def trilinear(
    schedule: Schedule, system: System, protocol: str, ris_states: Any = None, **options: Any
) -> Any:
    """A trilinear receiver, with its own protocol designed for the run's sizes."""
    return TrilinearReceiver(
        design_slot_schedule(protocol, schedule, system.symbols, ris_states), **options
    )


trilinear.simulated_only = True  # type: ignore[attr-defined]


@WithScenario
def unrolled(
    schedule: Schedule,
    system: System,
    modulation: Constellation | None,
    channel: Channel | None = None,
    checkpoint: str | None = None,
    init: Any = "algebraic",
    trained: bool = True,
    layers: int | None = None,
    damping: Any = None,
    prior: Any = None,
    stage2: Any = None,
    entry_name: str = "unrolled",
) -> BALSReceiver:
    """The network in `checkpoint`, or else the shipped one that has this `init`.

    Args:
        channel: None for recorded frames, whose schedule is given.
        init: "algebraic" or "free". Like `damping`, `prior` and `stage2`, it may also name a part
            of the user's. A checkpoint that was trained with such a part needs it.
        trained: if false, the same network before training, on the run's own schedule.
        layers: stops the network early, or lets it go on with classical iterations.
        entry_name: its name in the catalog, for messages.
    """
    prefix = f"catalog.{entry_name.removesuffix('_untrained')}."
    start = "algebraic" if is_own_part("init", init) else init
    if checkpoint is None:
        start = one_of(f"{prefix}init", start, ("algebraic", "free"))
    # The shipped network has the same layers for any number of users.
    users = system.users if trained else System.users
    stored = read_trained(checkpoint or shipped_checkpoint(users, start))
    if stored.has_own_protocol and channel is not None:
        name = stored.recipe.name if stored.recipe.name.isidentifier() else "mine"
        raise InputError(
            f"{stored.path} was trained under your own protocol, and {entry_name} is sent the "
            "frames of NTFAS. Name the class or function that builds your receiver with its "
            f"protocol: +catalog.{name}._target_=FILE.py:Name receivers=[{name}]."
        )
    depth = stored.depth if trained or layers is None else layers
    given = {"init": init, "damping": damping, "prior": prior, "stage2": stage2}
    options = stored.build_parts(
        given, prefix, schedule=schedule, system=system, modulation=modulation, layers=depth
    )
    if trained:
        _check_parts(stored, options, prefix, layers)
    if layers is not None:
        options["layers"] = layers
    if "modulation" in stored.options:
        options["modulation"] = _known(modulation)
    if not trained:
        options |= {} if checkpoint else {"symbols": system.symbols}
        return checkpoint_kinds()[stored.kind].receiver(schedule, **stored.options | options)
    receiver = stored.receiver(schedule_for(stored, schedule, system, channel), **options)
    tell_of_training(stored, checkpoint or "The shipped unrolled receiver", system, channel)
    return receiver


def _check_parts(
    stored: Checkpoint, parts: dict[str, Any], prefix: str, layers: int | None
) -> None:
    """Say which of the user's parts have no trained weights, or too few layers."""
    for role, part in parts.items():
        weights = part.parameters() if isinstance(part, nn.Module) else ()
        if role not in stored.parts and any(weight.requires_grad for weight in weights):
            log.info(
                f"{prefix}{role} has trainable weights, but no checkpoint holds them, so it runs "
                f"untrained. Train it with ntfas-train model.{role}=FILE.py:Class."
            )
        elif role not in stored.parts:
            log.info(f"{prefix}{role} is added to a network that was trained without it.")
        depth = stored.depth or 0
        if (layers or 0) > depth and "layers" in inspect.signature(type(part)).parameters:
            raise InputError(
                f"{prefix}{role} is built for the checkpoint, which was trained with {depth} "
                f"layers, and cannot run {layers}. Lower depth, or train with "
                f"model.layers={layers}."
            )


def schedule_for(
    stored: Checkpoint, schedule: Schedule, system: System, channel: Channel | None
) -> Schedule:
    """The run's schedule, or for simulated frames the one that was learned with the weights."""
    if not stored.learned_schedule or channel is None:
        return schedule
    needed = stored.schedule.system(system.symbols, system.references)
    if needed != system:
        raise InputError(
            f"{stored.path} holds a schedule that was trained for {_differences(needed, system)}. "
            "Evaluate it on that system, or train it again."
        )
    log.info(f"{stored.path} sends its frames under its own trained codes and phases.")
    return stored.schedule


def tell_of_training(
    stored: Checkpoint, name: str, system: System, channel: Channel | None
) -> None:
    """Say if the weights were trained for other sizes, or on the channels that now test them."""
    if stored.system != system:
        log.info(f"{name} was trained for other sizes: {_differences(stored.system, system)}.")
    used = stored.channel_file
    if (
        used
        and isinstance(channel, File)
        and used["digest"] == channel.digest
        and max(used["start"], channel.span.start) < min(used["stop"], channel.span.stop)
    ):
        log.warning(
            f"{name} was trained and validated on realisations {used['start']} to "
            f"{used['stop'] - 1} of this channel file. For a fair test, keep training and "
            "evaluation apart with channel.realisations=[start,stop]."
        )


def _differences(trained: System, system: System) -> str:
    sizes = asdict(trained).items()
    return " ".join(f"system.{key}={size}" for key, size in sizes if size != getattr(system, key))


def _known(modulation: Constellation | None) -> Constellation:
    if modulation is None:
        raise InputError("This receiver needs the modulation, as in modulation=16psk.")
    return modulation
