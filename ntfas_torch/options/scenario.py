"""What evaluation and training share: the system, its channels, its schedule and the device."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch

from ntfas_torch.checks import whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.io.schedule import read_schedule
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.draws import Draws, choose_device, complex_dtype
from ntfas_torch.model.effects import Effect
from ntfas_torch.model.frames import Truth, draw_truth
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.schedule_design import design_schedule
from ntfas_torch.model.system import System
from ntfas_torch.options import values
from ntfas_torch.options.channel_files import covariance_from_file
from ntfas_torch.options.effects import build_effects
from ntfas_torch.options.targets import build, digest, target_file

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scenario:
    """All that decides the frames.

    Attributes:
        settings: the options behind it, by dotted name, with the sizes that files have set.
        digests: of the files that it was read from, by option.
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
    effects: tuple[Effect, ...] = ()

    def draws(self, start: int, count: int, split: str = "test") -> Draws:
        """The randomness of frames `start` to `start + count - 1`."""
        return Draws(self.seed, start, count, split, self.device, self.dtype)

    def truth(self, draws: Draws) -> Truth:
        return draw_truth(draws, self.system, self.channel, self.constellation, self.effects)


def build_scenario(options: Mapping[str, Any], typed: Collection[str] = ()) -> Scenario:
    """Read and check the options of `conf/scenario.yaml`.

    Files set the sizes that they fix. One that the user has `typed`, or moved from its default,
    must agree with them.
    """
    seed = whole_number("seed", options["seed"], least=0, most=2**63 - 1)
    device, dtype = choose_device(options["device"]), complex_dtype(options["precision"])
    constellation = Constellation(values.modulation(options["modulation"]))
    sizes = _Sizes(options["system"], typed)
    channel = build("channel", options["channel"])
    if not isinstance(channel, Channel):
        raise InputError("channel._target_ must name a subclass of ntfas_torch.Channel.")
    sizes.fix(channel.sizes(), "the channel file")

    stored, source = None, options["schedule"]
    if source["path"] is not None:
        stored = read_schedule(
            str(source["path"]),
            names=values.given_names(source["names"]),
            axes=source["axes"],
            port_base=source["port_base"],
            num_ports=sizes.chosen.get("ports"),
        )
        log.info(stored.reading)
        arrays = stored.selection, stored.phases, stored.codes, stored.num_ports
        fixed = asdict(Schedule(*arrays).system())
        del fixed["symbols"], fixed["references"]
        sizes.fix(fixed, "the schedule file")

    system = System(**sizes.chosen)
    covariance = channel.port_covariance(system)
    if options["covariance"]["path"] is not None:
        covariance = covariance_from_file(options["covariance"], channel)
    effects = build_effects(
        options.get("direct_db"),
        options.get("doppler"),
        options.get("hardware", {}),
        options.get("effects", {}),
    )
    direct_link = options.get("direct_db") is not None
    if stored is None:
        schedule = design_schedule(system, covariance, direct_link=direct_link)
    else:
        unsounded = len(Schedule(*arrays).sounded_ports) < system.ports
        schedule = Schedule(*arrays, port_covariance=covariance if unsounded else None)
    if schedule.port_covariance is not None:
        log.info(f"Sounding {len(schedule.sounded_ports)} of the {system.ports} ports.")
    elif options["covariance"]["path"] is not None:
        log.info("Every port is sounded, so the port covariance is not used.")

    settings = _settings(options, system, constellation, device)
    files = {key: path for key, path in settings.items() if key in _FILE_OPTIONS and path}
    if plugin := target_file(options["channel"]):
        files["channel"] = plugin
    digests = {key: digest(str(path)) for key, path in files.items()}
    return Scenario(
        system, schedule, channel, constellation, seed, device, dtype, settings, digests, effects
    )


_FILE_OPTIONS = ("channel.path", "schedule.path", "covariance.path")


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
    options: Mapping[str, Any], system: System, constellation: Constellation, device: torch.device
) -> dict[str, Any]:
    named = ("channel", "schedule", "covariance", "seed", "precision")
    settings = values.flatten({"system": asdict(system), **{key: options[key] for key in named}})
    target = settings.pop("channel._target_")
    custom = constellation.name == "custom"
    return {
        **settings,
        "channel": target.rpartition(".")[2].lower() if "ntfas_torch." in target else target,
        "modulation": options["modulation"] if custom else constellation.name,
        "device": device.type,  # CPUs and GPUs draw different frames from one seed
    }
