"""One case of an experiment: a scenario, and the contenders that run on it, checked and built."""

import hashlib
import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ntfas_torch.checks import one_of, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.experiments.contenders import Contender, SemiBlind
from ntfas_torch.link.design import METHODS, resolve_method
from ntfas_torch.link.phases import phase_levels
from ntfas_torch.model.draws import BLOCK_FRAMES
from ntfas_torch.options.scenario import Scenario, build_scenario
from ntfas_torch.options.targets import DISPLAY_KEYS, build, digest, target_file
from ntfas_torch.options.values import flatten, snr_points
from ntfas_torch.receivers.base import Receiver
from ntfas_torch.receivers.call import has_fixed_depth
from ntfas_torch.receivers.checkpoint import read_trained
from ntfas_torch.receivers.trilinear import TrilinearReceiver

MOST_FRAMES = 10**9
_LARGEST_BATCH = 2**31
"""Entries in one array of a batch."""
_ARRAYS_PER_FRAME = 8
"""The noise, two signals, Y, and a receiver's copies, each the size of the largest array."""
_CPU_BUDGET_MB = 320

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entrant:
    """A contender, with how it is shown and which ports its link may use."""

    contender: Contender
    label: str
    sounded_ports_only: bool


@dataclass(frozen=True)
class Case:
    """Frames `frames` of the scenario, at each of `snr_db`.

    Attributes:
        settings: every option that decides a frame's scores, by dotted name.
        digests: of the files behind those options, and of the schedule.
    """

    scenario: Scenario
    entrants: dict[str, Entrant]
    snr_db: list[float]
    frames: range
    batch_size: int
    target_errors: int | None
    design: str | None
    phase_bits: int | None
    settings: dict[str, Any]
    digests: dict[str, str]

    def record(self) -> dict[str, Any]:
        """What `run.json` says of it."""
        system, schedule = self.scenario.system, self.scenario.schedule
        symbols = system.users * (system.symbols - system.references)
        return {
            "settings": self.settings,
            "digests": self.digests,
            "labels": {name: entrant.label for name, entrant in self.entrants.items()},
            "fixed_depth": [
                name
                for name, entrant in self.entrants.items()
                if has_fixed_depth(getattr(entrant.contender, "receiver", None))
                or self.settings.get(f"catalog.{name}.max_iterations", 0) == self.settings["depth"]
            ],
            "snr_db": self.snr_db,
            "frames": [self.frames.start, self.frames.stop],
            "symbols_per_frame": symbols,
            "bits_per_frame": symbols * self.scenario.constellation.bits_per_symbol,
            "design_method": self.design,
            "schedule": {
                "ports": schedule.selection_values.tolist(),
                "Theta": _pairs(schedule.phase_values),
                "C": _pairs(schedule.code_values),
            },
        }


def build_case(options: Mapping[str, Any], typed: Collection[str] = ()) -> Case:
    """Check the options of `conf/evaluate.yaml`, and build all that they name."""
    snr_db, frames = snr_points(options["snr_db"]), _own_frames(options)
    scenario = build_scenario(options, typed)
    system, phase_bits = scenario.system, options["phase_bits"]
    phase_levels(phase_bits)
    design = None
    if one_of("design", options["design"], ("none", *METHODS)) != "none":
        sizes = system.ports, system.rf_chains, system.ris_elements
        design = resolve_method(options["design"], *sizes, phase_bits)
    entrants = _entrants(options, scenario, design)

    settings = scenario.settings | {key: options[key] for key in ("design", "phase_bits", "depth")}
    digests = scenario.digests | {"schedule": _schedule_digest(scenario)}
    for name in entrants:
        entry = options["catalog"][name]
        settings |= flatten(
            {key: entry[key] for key in entry if key != "label"}, f"catalog.{name}."
        )
        files = {"_target_": target_file(entry), "checkpoint": entry.get("checkpoint")}
        digests |= {f"catalog.{name}.{key}": digest(path) for key, path in files.items() if path}
    target = options["target_errors"]
    return Case(
        scenario,
        entrants,
        snr_db,
        frames,
        _batch_size(options, scenario, entrants),
        None if target is None else whole_number("target_errors", target),
        design,
        phase_bits,
        settings,
        digests,
    )


def _own_frames(options: Mapping[str, Any]) -> range:
    frames = whole_number("frames", options["frames"], most=MOST_FRAMES)
    shards = whole_number("shards", options["shards"])
    shard = whole_number("shard", options["shard"], least=0)
    if shard >= shards:
        raise InputError(
            f"shard={shard} does not exist: of shards={shards}, it runs from 0 to {shards - 1}."
        )
    if shards > frames:
        raise InputError(f"{frames} frames cannot be split into {shards} shards. Lower shards.")
    if shards > 1 and options["target_errors"] is not None:
        raise InputError(
            "Shards split a fixed number of frames, and target_errors leaves that number open. "
            "Use one or the other."
        )
    return range(frames * shard // shards, frames * (shard + 1) // shards)


def _entrants(
    options: Mapping[str, Any], scenario: Scenario, design: str | None
) -> dict[str, Entrant]:
    """The named receivers, or those of the default list that apply."""
    named = options["receivers"] is not None
    names = options["receivers" if named else "default_receivers"]
    names = names if isinstance(names, list) else [names]
    names = list(dict.fromkeys(one_of("receiver", name, options["catalog"]) for name in names))
    if not names:
        raise InputError("receivers is empty. Name one or more, as in receivers=[bals,fast].")
    checkpoint = options["checkpoint"]
    users = [name for name in names if options["catalog"][name].get("checkpoint") == checkpoint]
    if checkpoint is not None:
        read_trained(checkpoint)
        if not users:
            raise InputError("checkpoint is given, but no receiver uses it. Add unrolled to them.")

    entrants, refusals = {}, {}
    for name in names:
        try:
            entrants[name] = _entrant(name, options, scenario, design)
        except InputError as error:
            asked_for = name in users and checkpoint is not None
            if named or asked_for or _is_mistyped(error) or name == names[0]:
                raise InputError(f"{name}: {error}") from error
            refusals[name] = error
    for name, refusal in refusals.items():
        log.info(f"Leaving out {name}. {refusal}")
    return entrants


def _is_mistyped(error: InputError) -> bool:
    return str(error).startswith("Unknown") or " must be " in str(error)


def _entrant(
    name: str, options: Mapping[str, Any], scenario: Scenario, design: str | None
) -> Entrant:
    entry, system = options["catalog"][name], scenario.system
    offered: dict[str, Any] = {"schedule": scenario.schedule, "system": system}
    offered["modulation"] = scenario.constellation
    if str(entry.get("_target_")).startswith("ntfas_torch."):
        offered |= {"channel": scenario.channel, "design": design}
        offered["phase_bits"] = options["phase_bits"]
    arguments = {key: value for key, value in entry.items() if key not in DISPLAY_KEYS}
    made = build(f"catalog.{name}", arguments, **offered)
    if not isinstance(made, Contender):
        if not callable(made):
            raise InputError("A receiver is called as receiver(received, reference).")
        if isinstance(made, torch.nn.Module):
            made = made.to(scenario.device).eval()
        own = isinstance(made, Receiver | TrilinearReceiver)
        receiver, protocol = made, made.schedule if own else scenario.schedule
        made = SemiBlind(name, receiver, protocol, system)
        if isinstance(receiver, TrilinearReceiver):
            elements, users = system.ris_elements, system.users
            made.workspace = elements**2 * max(users**2, len(scenario.schedule.sounded_ports))
    ports = one_of("design_ports", entry.get("design_ports", "all"), ("all", "sounded"))
    label = entry.get("label")
    return Entrant(made, name if label is None else str(label), ports == "sounded")


def _batch_size(
    options: Mapping[str, Any], scenario: Scenario, entrants: dict[str, Entrant]
) -> int:
    workspaces = (entrant.contender.workspace for entrant in entrants.values())
    entries = max(scenario.system.largest_array, *workspaces)
    if options["batch_size"] != "auto":
        size = whole_number("batch_size", options["batch_size"])
        if min(size, options["frames"]) * entries > _LARGEST_BATCH:
            raise InputError(
                f"batch_size={size} would need an array of over {_LARGEST_BATCH:,} entries. Use "
                "batch_size=auto."
            )
        return size
    budget = _CPU_BUDGET_MB * 2**20
    if options["memory_mb"] != "auto":
        budget = whole_number("memory_mb", options["memory_mb"]) * 2**20
    elif scenario.device.type == "cuda":
        budget = torch.cuda.get_device_properties(scenario.device).total_memory // 4
    size = min(budget // (_ARRAYS_PER_FRAME * entries * scenario.dtype.itemsize), 2**16)
    # Whole blocks of random numbers, so that none is drawn twice.
    return size - size % BLOCK_FRAMES if size >= BLOCK_FRAMES else max(size, 1)


def _schedule_digest(scenario: Scenario) -> str:
    schedule = scenario.schedule
    values = np.concatenate(
        [
            part.ravel()
            for part in (schedule.selection_values, schedule.phase_values, schedule.code_values)
        ]
    )
    return hashlib.sha256((values.round(6) + 0).tobytes()).hexdigest()[:16]


def _pairs(values: np.ndarray) -> dict[str, Any]:
    return {"real": values.real.tolist(), "imag": values.imag.tolist()}
