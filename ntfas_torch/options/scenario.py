"""The scenario that evaluation and training share: system, channel, schedule and device."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch

from ntfas_torch import schema
from ntfas_torch.errors import InputError, Suggestion
from ntfas_torch.io.schedule import read_schedule
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.draws import Draws, choose_device, complex_dtype
from ntfas_torch.model.effects import Effect
from ntfas_torch.model.frames import Truth, draw_truth
from ntfas_torch.model.ris_states import check_on_states
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.site import at_site
from ntfas_torch.model.sizing import SizingContext
from ntfas_torch.model.system import System
from ntfas_torch.options import values
from ntfas_torch.options.channel_files import covariance_from_file
from ntfas_torch.options.channel_models import (
    build_channel,
    channel_name,
    check_own_channel,
    typical_links,
    warn_if_covariance_misfits,
)
from ntfas_torch.options.effects import effects_of
from ntfas_torch.options.object_option import ObjectOption
from ntfas_torch.options.ris_states import read_states, states_file
from ntfas_torch.options.sizes import (
    automatic_sizes,
    checked_system,
    choose_sizes,
    size_overrides,
)
from ntfas_torch.options.targets import digest, digests, files_digest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scenario:
    """Everything that decides which frames are drawn.

    Attributes:
        settings: the options that it was built from, by dotted name, with the final sizes.
        digests: of the files that it was read from, by option.
        conditions: what is needed to judge whether other sizes would work. None for recordings.
        ris_states: (S,), the coefficients that an element can take, if they are few.
        chosen: the sizes that `auto` has picked, by option.
        repeatable: false if a user's channel has random numbers of its own.
    """

    system: System
    schedule: Schedule
    channel: Channel
    constellation: Constellation
    seed: int
    device: torch.device
    dtype: torch.dtype
    settings: dict[str, Any]
    digests: dict[str, str]
    conditions: SizingContext | None = None
    effects: tuple[Effect, ...] = ()
    ris_states: np.ndarray | None = None
    chosen: dict[str, int] = field(default_factory=dict)
    repeatable: bool = True

    def draws(self, start: int, count: int, split: str = "test") -> Draws:
        """The randomness of frames `start` to `start + count - 1`."""
        return Draws(self.seed, start, count, split, self.device, self.dtype)

    def truth(self, draws: Draws) -> Truth:
        return draw_truth(draws, self.system, self.channel, self.constellation, self.effects)


def build_scenario(options: Mapping[str, Any], typed: Collection[str] = ()) -> Scenario:
    """Read and check the options of `conf/scenario.yaml`.

    A channel file or a schedule file sets the sizes of its arrays. A size that the user has `typed`
    or changed must agree with the file. Only a size that is `auto` is chosen for the user.
    """
    options = schema.checked(options, role=schema.FRAMES)
    device, dtype = choose_device(options["device"]), complex_dtype(options["precision"])
    constellation = Constellation(values.modulation(options["modulation"]))
    sizes = _Sizes(options["system"], typed)
    direct_db = options.get("direct_db")
    effects = effects_of(options)
    ris_states = read_states(options.get("hardware", {}).get("ris_states"))
    automatic = automatic_sizes(sizes.chosen)
    given = dict(sizes.chosen)
    channel = build_channel(
        options["channel"],
        given_sizes=given,
        covariance_options=options["covariance"],
        options_to_run=lambda read: size_overrides(
            read.sizes(), given, read, direct_db is not None
        ),
    )
    channel = at_site(channel, options.get("site_seed"))
    sizes.fix(channel.sizes(), "the channel file" if channel.is_recorded else "the channel model")
    own = _own_schedule(options["schedule"], sizes)
    direct_link = options["schedule"].get("direct_link", "auto")
    if direct_link == "auto":
        direct_link = direct_db is not None or (own is not None and own.direct_link)

    system = checked_system(sizes.chosen, channel, direct_link)
    repeatable = check_own_channel(channel, system, device)
    covariance = channel.port_covariance(system)
    if options["covariance"]["path"] is not None:
        covariance = covariance_from_file(options["covariance"], channel)
    cfo = options.get("hardware", {}).get("cfo") or (0 if options.get("doppler") else None)
    conditions = SizingContext(
        *typical_links(channel, system, device), covariance, direct_link, ris_states, cfo
    )
    if own is None:
        system = choose_sizes(system, automatic, conditions)
        schedule = conditions.design(system)
    else:
        check_on_states(own.phase_values, ris_states)
        covariance = covariance if own.port_covariance is None else own.port_covariance
        schedule = own.replace(
            port_covariance=covariance if len(own.sounded_ports) < system.ports else None,
            direct_link=direct_link,
            symbols=system.symbols,
            references=system.references,
        )
    if schedule.port_covariance is not None:
        log.info(f"Sounding {len(schedule.sounded_ports)} of the {system.ports} ports.")
        warn_if_covariance_misfits(
            schedule, conditions.ris_to_bs, _matching_channel(options, typed)
        )
    elif options["covariance"]["path"] is not None:
        log.info(
            "Every port is sounded, so receivers do not use the port covariance. Only "
            "channel=correlated draws channels that have it."
        )

    settings = _settings(options, system, channel, constellation, device)
    scenario = Scenario(
        system,
        schedule,
        channel,
        constellation,
        options["seed"],
        device,
        dtype,
        settings,
        _digests(options, settings),
        conditions,
        effects,
        ris_states,
        chosen={f"system.{name}": getattr(system, name) for name in automatic},
        repeatable=repeatable,
    )
    if effects:  # a test frame raises an effect's errors before any file is written
        scenario.truth(scenario.draws(0, 1, "probe")).receive(schedule, 0)
    return scenario


def _matching_channel(options: Mapping[str, Any], typed: Collection[str]) -> list[Suggestion]:
    """The option that draws channels with `covariance.path`, where it needs no other change."""
    if options["covariance"]["path"] is None or any(name.startswith("channel.") for name in typed):
        return []
    return [Suggestion({"channel": "correlated"}, "draws channels that have this covariance")]


def _own_schedule(source: Mapping[str, Any], sizes: "_Sizes") -> Schedule | None:
    """The user's schedule, from a file or from Python. It fixes the sizes that it has."""
    if source["path"] is None:
        return None
    if isinstance(source["path"], ObjectOption):
        schedule = source["path"].value
        for name in ("symbols", "references"):
            sizes.chosen.setdefault(name, getattr(schedule, name))
    else:
        stored = read_schedule(
            source["path"],
            names=values.given_names(source["names"]),
            axes=source["axes"],
            port_base=source["port_base"],
            num_ports=sizes.chosen.get("ports"),
        )
        log.info(stored.reading)
        schedule = Schedule(stored.selection, stored.phases, stored.codes, stored.num_ports)
    fixed = asdict(schedule.system())
    del fixed["symbols"], fixed["references"]
    sizes.fix(fixed, "the schedule file")
    return schedule


class _Sizes:
    """The sizes that the user or a file has chosen. The others keep their defaults."""

    def __init__(self, sizes: Mapping[str, Any], typed: Collection[str]) -> None:
        self.chosen = {
            name: size
            for name, size in sizes.items()
            if size != getattr(System, name) or f"system.{name}" in typed
        }
        self._sources = dict.fromkeys(self.chosen, "your options")

    def fix(self, sizes: Mapping[str, int], source: str) -> None:
        for name, size in sizes.items():
            if self.chosen.setdefault(name, size) != size:
                raise InputError(
                    f"system.{name} is {size} in {source}, but {self.chosen[name]} in "
                    f"{self._sources[name]}. A file sets its own sizes: leave the option out, or "
                    "give a file that fits."
                )
            self._sources[name] = source


def _settings(
    options: Mapping[str, Any],
    system: System,
    channel: Channel,
    constellation: Constellation,
    device: torch.device,
) -> dict[str, Any]:
    settings = schema.settings({**options, "system": asdict(system)}, schema.FRAMES)
    custom = constellation.name == "custom"
    settings["channel"] = channel_name(channel, settings.pop("channel._target_"))
    settings["modulation"] = options["modulation"] if custom else constellation.name
    settings["device"] = device.type  # CPUs and GPUs draw different frames from one seed
    return settings


def _digests(options: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, str]:
    found = {
        name: files_digest(settings[name])
        for name, option in schema.declared().items()
        if option.range.kind in ("path", "paths") and settings.get(name)
    }
    if table := states_file(settings.get("hardware.ris_states")):
        found["hardware.ris_states"] = digest(str(table))
    found |= digests("channel", options["channel"])
    for name, entry in options.get("effects", {}).items():
        found |= digests(f"effects.{name}", entry)
    return {"channel" if name == "channel._target_" else name: each for name, each in found.items()}
