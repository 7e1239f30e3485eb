"""A training run's options, parsed and checked."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ntfas_torch import schema
from ntfas_torch.errors import InputError, OptionError
from ntfas_torch.model.channels import Channel
from ntfas_torch.options.channel_files import File
from ntfas_torch.options.scenario import Scenario
from ntfas_torch.options.values import snr_points
from ntfas_torch.training.calibration import check_calibration
from ntfas_torch.training.network import Model, build_network
from ntfas_torch.training.recordings import Recordings, held_out

GROUP = 8
"""The number of frames in a batch that share one SNR."""
FEWEST_FRAMES = 16
"""Training needs this many recorded frames. A calibration from fewer would be too noisy."""
_LARGEST_TAPE = 2**31
"""About how many numbers one step may keep in memory for its backward pass."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """The options of `conf/train.yaml`, beside the scenario that they go with.

    Attributes:
        recordings: the frames of `input`, of which the last `validation_frames` are held out.
        fixed_phases: whether Theta has to keep to `hardware.ris_states`.
    """

    scenario: Scenario
    training_channel: Channel
    validation_channel: Channel
    channel_file: dict[str, Any] | None
    model: Model
    recordings: Recordings | None
    fixed_phases: bool
    loss: str
    snr_range: tuple[float, float]
    steps: int
    batch_size: int
    learning_rate: float
    validate_every: int
    validation_frames: int
    devices: int

    @property
    def learn_schedule(self) -> bool:
        return self.model.learn_schedule

    @property
    def is_survey(self) -> bool:
        return self.model.name == "site" and self.model.entry is None

    @property
    def gpus(self) -> list[int]:
        """The GPU of each process, counting up from `device`. The list is empty on the CPU."""
        device = self.scenario.device
        first = device.index or 0
        return list(range(first, first + self.devices)) if device.type == "cuda" else []


def build_receiver(model: Mapping[str, Any], scenario: Scenario) -> nn.Module:
    """The untrained network of the `model` options."""
    return build_network(Model.parse(model, {}), scenario)


def build_plan(
    options: Mapping[str, Any], scenario: Scenario, recordings: Recordings | None = None
) -> Plan:
    options = schema.checked(options, "train")
    snrs, validation = snr_points(options["snr_db"]), options["validation"]
    batch_size = options["batch_size"]
    share, frames = validation["share"], validation["frames"]
    plan = Plan(
        scenario,
        *_split_channel(scenario.channel, share),
        model=Model.parse(options["model"], options.get("catalog", {})),
        recordings=recordings,
        fixed_phases=options.get("hardware", {}).get("ris_states") is not None,
        loss=_loss(options["loss"], recordings),
        snr_range=(snrs[0], snrs[-1]),
        steps=options["steps"],
        batch_size=64 if batch_size == "auto" else batch_size,
        learning_rate=float(options["learning_rate"]),
        validate_every=validation["every"],
        validation_frames=held_out(recordings.count, share, frames) if recordings else frames,
        devices=options["devices"],
    )
    if plan.learn_schedule:
        _check_learned_schedule(plan)
    if plan.model.learn_calibration:
        check_calibration(scenario.schedule)
    if recordings and not plan.is_survey:
        _check_frames(plan, recordings)
    _check_resources(plan)
    return plan


def _loss(loss: str, recordings: Recordings | None) -> str:
    known = recordings is None or bool({"cascade", "symbols"} & set(recordings.truth))
    if loss == "supervised" and not known:
        raise InputError(
            "loss=supervised needs the truth, H and G or X, in every file of input. Leave the "
            "option out, or say with names.H, names.G and names.X where the truth is."
        )
    return loss if loss != "auto" else "supervised" if known else "self_supervised"


def _check_learned_schedule(plan: Plan) -> None:
    if plan.recordings:
        raise OptionError(
            "Recorded frames cannot be sent again under another schedule. To learn the Theta that "
            "they were truly sent under, use model.learn.calibration=true in place of "
            "model.learn.schedule=true."
        )
    if plan.model.learn_calibration:
        raise OptionError(
            "A calibration belongs to one schedule. Leave out model.learn.schedule or "
            "model.learn.calibration."
        )
    if plan.loss == "self_supervised":
        raise OptionError(
            "The fit to Y says nothing of how good a schedule is. Use loss=supervised with "
            "model.learn.schedule=true."
        )
    if plan.fixed_phases:
        log.warning("Theta keeps to hardware.ris_states, so only the schedule's codes are learned.")


def _check_frames(plan: Plan, recordings: Recordings) -> None:
    kept, needed = recordings.count - plan.validation_frames, max(FEWEST_FRAMES, plan.devices)
    if recordings.count < needed + 1 or kept < needed:
        fix = "Record more frames" if recordings.count <= needed else "Lower validation.share"
        raise InputError(
            f"Too few frames: input holds {recordings.count} usable ones, and training needs "
            f"{needed} beside those that are held out for validation. {fix}."
        )
    log.info(
        f"Training on the first {kept} frames of {len(recordings.digests)} file(s), and validating "
        f"on the last {plan.validation_frames}."
    )


def _check_resources(plan: Plan) -> None:
    if plan.gpus and plan.gpus[-1] >= (present := torch.cuda.device_count()):
        raise InputError(
            f"devices={plan.devices} takes the GPUs {plan.gpus}, but there are {present} GPUs, "
            "counted from 0. Lower devices, or start at an earlier one with device=cuda:0."
        )
    system = plan.scenario.system
    per_frame = 4 * system.largest_array + 16 * plan.model.layers * system.users * system.rows
    if plan.batch_size * per_frame > _LARGEST_TAPE and not plan.is_survey:
        raise InputError(
            f"A training step of {plan.batch_size:,} frames of this system would not fit in "
            f"memory. Use batch_size={max(_LARGEST_TAPE // per_frame, 1)} or less."
        )


def _split_channel(
    channel: Channel, share: float
) -> tuple[Channel, Channel, dict[str, Any] | None]:
    """The channels to train on and to validate on. A file's last realisations are held out."""
    if not isinstance(channel, File):
        return channel, channel, None
    if len(channel) < 2:
        raise InputError("Training needs two or more realisations, so that one can be held out.")
    kept, span = len(channel) - held_out(len(channel), share), channel.span
    log.info(
        f"Training on realisations {span[0]} to {span[kept - 1]}, and validating on "
        f"{span[kept]} to {span[-1]}."
    )
    used = {"digest": channel.digest, "start": span.start, "stop": span.stop}
    return channel.part(0, kept), channel.part(kept, len(channel)), used
