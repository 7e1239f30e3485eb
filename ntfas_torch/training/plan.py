"""A training run's options, checked."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from ntfas_torch.checks import one_of, real_number, switch, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.model.channels import Channel
from ntfas_torch.options.channel_files import File
from ntfas_torch.options.scenario import Scenario
from ntfas_torch.options.values import snr_points
from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.receivers.checkpoint import KINDS
from ntfas_torch.solvers.learned import PARTS
from ntfas_torch.training.losses import LOSSES

GROUP = 8
"""Frames of a batch that share one SNR."""
_LARGEST_TAPE = 2**31
"""Entries that one step may keep for its backward pass, roughly."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """The options of `conf/train.yaml`, beside the scenario that they go with."""

    scenario: Scenario
    training_channel: Channel
    validation_channel: Channel
    channel_file: dict[str, Any] | None
    learn_schedule: bool
    loss: str
    snr_range: tuple[float, float]
    steps: int
    batch_size: int
    learning_rate: float
    validate_every: int
    validation_frames: int
    devices: int


def build_receiver(model: Mapping[str, Any], scenario: Scenario) -> BALSReceiver:
    """The untrained network of the `model` options."""
    kind = one_of("model.receiver", model["receiver"], KINDS)
    options: dict[str, Any] = {
        "init": one_of("model.init", model["init"], ("algebraic", "free")),
        "layers": whole_number("model.layers", model["layers"]),
        "learnable": [
            part for part in PARTS if switch(f"model.learn.{part}", model["learn"][part])
        ],
        "symbols": scenario.system.symbols,
    }
    if kind == "refined":
        rounds = whole_number("model.rounds", model["rounds"])
        options |= {"modulation": scenario.constellation, "rounds": rounds}
    receiver = KINDS[kind](scenario.schedule, **options)
    receiver.check_symbols(scenario.system.symbols)
    if not list(receiver.parameters()) and not model["learn"]["schedule"]:
        raise InputError("There is nothing to train. Switch on a part of model.learn.")
    return receiver


def build_plan(options: Mapping[str, Any], scenario: Scenario) -> Plan:
    snrs = snr_points(options["snr_db"])
    batch_size = options["batch_size"]
    plan = Plan(
        scenario,
        *_split_channel(scenario.channel, options["validation"]["share"]),
        learn_schedule=switch("model.learn.schedule", options["model"]["learn"]["schedule"]),
        loss=one_of("loss", options["loss"], LOSSES),
        snr_range=(snrs[0], snrs[-1]),
        steps=whole_number("steps", options["steps"], most=10**9),
        batch_size=whole_number("batch_size", 64 if batch_size == "auto" else batch_size),
        learning_rate=real_number("learning_rate", options["learning_rate"], 0, 10),
        validate_every=whole_number("validation.every", options["validation"]["every"]),
        validation_frames=whole_number("validation.frames", options["validation"]["frames"]),
        devices=whole_number("devices", options["devices"], most=64),
    )
    if plan.learn_schedule and plan.loss == "self_supervised":
        raise InputError(
            "The fit to Y says nothing of how good a schedule is. Use loss=supervised with "
            "model.learn.schedule=true."
        )
    if scenario.device.type == "cuda" and plan.devices > torch.cuda.device_count():
        raise InputError(f"devices={plan.devices}, but there are {torch.cuda.device_count()} GPUs.")
    system, layers = scenario.system, options["model"]["layers"]
    per_frame = 4 * system.largest_array + 16 * layers * system.users * system.rows
    if plan.batch_size * per_frame > _LARGEST_TAPE:
        raise InputError(
            f"A training step of {plan.batch_size:,} frames of this system would not fit in "
            f"memory. Use batch_size={max(_LARGEST_TAPE // per_frame, 1)} or less."
        )
    return plan


def _split_channel(channel: Channel, share: Any) -> tuple[Channel, Channel, dict[str, Any] | None]:
    """The channels to train on and to validate on. A file's last realisations are held out."""
    share = real_number("validation.share", share, 0, 1)
    if not isinstance(channel, File):
        return channel, channel, None
    if len(channel) < 2:
        raise InputError("Training needs two or more realisations, so that one can be held out.")
    kept = min(max(round(len(channel) * (1 - share)), 1), len(channel) - 1)
    span = channel.span
    log.info(
        f"Training on realisations {span[0]} to {span[kept - 1]}, and validating on "
        f"{span[kept]} to {span[-1]}."
    )
    used = {"digest": channel.digest, "start": span.start, "stop": span.stop}
    return channel.part(0, kept), channel.part(kept, len(channel)), used
