"""Builds the channel model from its options, and checks a model that is the user's own."""

import inspect
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.checks import one_of
from ntfas_torch.errors import (
    AccuracyWarning,
    InputError,
    OptionError,
    Suggestion,
    with_suggestions,
)
from ntfas_torch.linalg import squared_magnitude
from ntfas_torch.model.channels import Channel, ChannelWrapper, checked_draw, trial_copy
from ntfas_torch.model.covariance import extension_errors
from ntfas_torch.model.draws import BLOCK_FRAMES, Draws
from ntfas_torch.model.identifiability import TOLERABLE_FLOOR
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import System
from ntfas_torch.options.targets import build, locate

_TOLERATED_DB = 2.0
_MOST_EXCESS = 3.0
"""By chance, a correct covariance may give an error up to this many times what it predicts."""
_PROBED_ENTRIES, _MOST_PROBED = 2**20, 1024
_TYPICAL_ENTRIES, _MOST_TYPICAL = 2**19, 64


class Normalised(ChannelWrapper):
    """Scales a model to the power that the SNR assumes: `each` realisation, or the whole `set`."""

    def __init__(self, model: Channel, normalise: str) -> None:
        super().__init__(model)
        self.normalise = one_of("channel.normalise", normalise, ("each", "set"))
        self._powers: dict[System, list[float]] = {}

    def draw(self, draws: Draws, system: System) -> tuple[Tensor, Tensor]:
        h, g = (link.to(torch.complex128) for link in checked_draw(self.model, draws, system))
        powers: list[Any] = [_power(link) for link in (h, g)]
        if self.normalise == "set":
            if system not in self._powers:
                self._powers[system] = [
                    float(_power(each).mean()) for each in _probe(self.model, system)
                ]
            powers = self._powers[system]
        return h / powers[0] ** 0.5, g / (powers[1] * system.ris_elements) ** 0.5


def build_channel(entry: Mapping[str, Any], **offered: Any) -> Channel:
    """The model of the `channel` group. `normalise` works with every model."""
    target, entry, normalise = locate("channel", entry), dict(entry), None
    if not (callable(target) and "normalise" in inspect.signature(target).parameters):
        normalise = entry.pop("normalise", None)
    channel = build("channel", entry, **offered)
    if not isinstance(channel, Channel):
        raise OptionError("channel._target_ must name a subclass of ntfas_torch.Channel.")
    return channel if normalise is None else Normalised(channel, normalise)


def channel_name(channel: Channel, target: str) -> str:
    """What a run's settings call the model."""
    return type(channel.unwrapped).__name__.lower() if channel.is_builtin else target


def check_own_channel(channel: Channel, system: System, device: torch.device) -> bool:
    """Warn if a user's model has the wrong power, and return whether its frames are repeatable."""
    if channel.is_builtin:
        return True
    name = type(channel.unwrapped).__name__
    with trial_copy(channel) as model:
        first, second = _probe(model, system, device), _probe(model, system, device)
    if not all(link.isfinite().all() and link.any() for link in first):
        raise InputError(
            f"{name}.draw gave H or G that is all zero or not finite. Correct the model."
        )
    h, g = first
    power = (squared_magnitude(h).mean(1) * squared_magnitude(g).mean(2)).sum(1)  # of Phi
    doubt = 3 * float(power.std() / power.mean()) / math.sqrt(len(power))
    if abs(excess := 10 * math.log10(power.mean())) > _TOLERATED_DB + 10 * math.log10(1 + doubt):
        message = (
            f"The channels of {name} are {abs(excess):.1f} dB {'above' if excess > 0 else 'below'} "
            "the convention (mean |H|² = 1, mean |G|² = 1/Nr), so the true SNR is that far from "
            "snr_db. Scale them with channel.normalise."
        )
        suggestions = [
            Suggestion({"channel.normalise": "set"}, "one factor for all frames"),
            Suggestion({"channel.normalise": "each"}, "every frame at the same power"),
        ]
        warnings.warn(with_suggestions(message, suggestions), AccuracyWarning, stacklevel=2)
    if repeatable := all(map(torch.equal, first, second)):
        return repeatable
    warnings.warn(
        f"{name} takes random numbers from elsewhere than `draws`, so its frames change from run "
        "to run, and shards do not add up. Use draws.normal, .uniform and .integers.",
        AccuracyWarning,
        stacklevel=2,
    )
    return False


def warn_if_covariance_misfits(
    schedule: Schedule, ris_to_bs: np.ndarray, fixes: Sequence[Suggestion] = ()
) -> None:
    """Warn if the schedule's port covariance is not that of these typical channels H."""
    if schedule.port_covariance is None or len(schedule.sounded_ports) == schedule.num_ports:
        return
    predicted, found = extension_errors(schedule.port_covariance, schedule.sounded_ports, ris_to_bs)
    if found > max(TOLERABLE_FLOOR, _MOST_EXCESS * predicted):
        message = (
            "The port covariance does not fit the channel. Receivers use it to infer the ports "
            "that are not sounded, and on this channel that leaves an NMSE of about "
            f"{10 * math.log10(found):+.0f} dB even without noise. Unless you are studying that "
            "mismatch, give the channel's own covariance, or draw channels that have this one "
            "with channel=correlated, which is Correlated(covariance) in Python."
        )
        warnings.warn(with_suggestions(message, fixes), AccuracyWarning, stacklevel=3)


def typical_links(
    channel: Channel, system: System, device: torch.device | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Sample H and G from a fixed seed, so that the chosen sizes do not depend on a run's seed."""
    entries = system.ports * system.users * max(system.ris_elements, system.users)
    draws = Draws(0, 0, min(max(_TYPICAL_ENTRIES // entries, 1), _MOST_TYPICAL), "probe")
    if channel.is_builtin:
        links = checked_draw(channel, draws, system)
    else:  # it may keep tables on the run's device, and have a generator of its own
        with trial_copy(channel) as model:
            links = checked_draw(model, replace(draws, device=device or draws.device), system)
    return links[0].numpy(force=True).astype(complex), links[1].numpy(force=True).astype(complex)


def _probe(
    channel: Channel, system: System, device: torch.device | None = None
) -> tuple[Tensor, Tensor]:
    """Sample channels from a separate random stream, which a run's frames never use."""
    entries = system.ris_elements * (system.ports + system.users)
    count = min(max(_PROBED_ENTRIES // entries, BLOCK_FRAMES), _MOST_PROBED)
    h, g = checked_draw(channel, Draws(0, 0, count, "probe", device or torch.device("cpu")), system)
    return h.to(torch.complex128), g.to(torch.complex128)


def _power(link: Tensor) -> Tensor:
    return squared_magnitude(link).mean((1, 2), keepdim=True)
