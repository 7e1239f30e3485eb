"""Turns the options into a plan and a run's identity, and warns of those that are not used."""

import hashlib
import logging
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ntfas_torch import schema
from ntfas_torch.bals.learned import PARTS
from ntfas_torch.errors import InputError, OptionError
from ntfas_torch.model.channels import Channel
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.draws import choose_device, complex_dtype
from ntfas_torch.options import values
from ntfas_torch.options.compose import compose
from ntfas_torch.options.defaults import default_options, with_defaults
from ntfas_torch.options.recordings import read_recording
from ntfas_torch.options.scenario import Scenario, build_scenario
from ntfas_torch.options.sizes import warn_if_poor
from ntfas_torch.options.targets import digest, digests, files_digest
from ntfas_torch.schema.training import is_survey
from ntfas_torch.training.plan import Plan, build_plan
from ntfas_torch.training.recordings import Recordings, input_files

log = logging.getLogger(__name__)


def plan_run(
    options: Mapping[str, Any], typed: Collection[str], scratch: Path
) -> tuple[Plan, dict[str, Any]]:
    """The plan, and by name all that decides its results. Recordings are copied to `scratch`."""
    options = schema.checked(with_defaults(dict(options), default_options("train")), "train")
    changed = _changed(options)
    if options["input"] is None:
        for name in _only_for("recorded", changed):
            fix = "direct_db=LEVEL draws one" if name == "direct_link" else "leave it out"
            raise OptionError(f"{name} says how to read recorded frames. Give input, or {fix}.")
        scenario = build_scenario(options, typed)
        warn_if_poor(scenario, uses_stage2=not is_survey(options))
        plan = build_plan(options, scenario)
    else:
        for name in _only_for("simulated", {*changed, *typed}):
            fix = "Use direct_link=true" if "direct" in name else "Leave it out"
            raise OptionError(f"{name} says how to draw frames, and input gives them. {fix}.")
        plan = build_plan(options, *_recorded(options, {*changed, *typed}, scratch))
    _announce(options, plan, changed, typed)
    return plan, _identity(options, plan)


def _recorded(
    options: Mapping[str, Any], given: Collection[str], scratch: Path
) -> tuple[Scenario, Recordings]:
    device, dtype = choose_device(options["device"]), complex_dtype(options["precision"])
    constellation = Constellation(values.modulation(options["modulation"]))
    files = input_files(options["input"])
    recordings = Recordings(
        files,
        lambda path: read_recording(path, options),
        scratch / "frames",
        dtype,
        not is_survey(options),
    )
    schedule, system = recordings.schedule, recordings.schedule.system()
    for name, size in asdict(system).items():
        if f"system.{name}" in given and options["system"][name] != size:
            raise InputError(
                f"system.{name} is {size} in {files[0]}, but {options['system'][name]} in your "
                "options. A file sets its own sizes: leave the option out."
            )
    settings = schema.settings({**options, "system": {}}, schema.FRAMES, "train", "recorded")
    settings["device"] = device.type
    contents = {"input": hashlib.sha256(" ".join(recordings.digests).encode()).hexdigest()[:16]}
    if covariance := options["covariance"]["path"]:
        contents["covariance.path"] = files_digest(covariance)
    scenario = Scenario(
        system,
        schedule,
        Channel(),
        constellation,
        options["seed"],
        device,
        dtype,
        settings,
        contents,
    )
    return scenario, recordings


def _announce(
    options: Mapping[str, Any], plan: Plan, changed: Collection[str], typed: Collection[str]
) -> None:
    """Warn of each changed option that has no effect, and say what is assumed."""
    model = plan.model
    for name in sorted(changed):
        if reason := schema.why_unused(name, options, "train"):
            log.warning(f"{name} has no effect on this run: {reason}.")
    decides = model.name == "refined" or plan.is_survey
    if plan.recordings and decides and "modulation" not in {*changed, *typed}:
        log.warning(
            f"The frames are taken to be {plan.scenario.constellation.name}. Say what they are, as "
            f"in modulation={plan.scenario.constellation.name}."
        )


def _identity(options: Mapping[str, Any], plan: Plan) -> dict[str, Any]:
    """All that decides the weights, by dotted name.

    An option that is off or `auto` is recorded as it was before the option existed, so that the
    runs of earlier releases resume.
    """
    model, contents = plan.model, dict(plan.scenario.digests)
    identity = plan.scenario.settings | schema.settings(options, schema.RESULTS, "train")
    identity |= {f"model.learn.{part}": part in model.parts for part in PARTS}
    identity["loss"] = plan.loss
    for role, part in model.own_parts.items():
        contents |= digests(f"model.{role}", part, names_code=True)
    if model.entry is not None:
        name = f"catalog.{model.name}"
        identity |= values.flatten(model.entry, f"{name}.")
        identity[f"{name}.class"] = model.entry["_target_"].rpartition(":")[2]
        contents |= digests(name, model.entry)
        if start := model.entry.get("checkpoint"):
            contents[f"{name}.checkpoint"] = digest(str(start))
    return identity | {key: f"a file with digest {value}" for key, value in contents.items()}


def _changed(options: Mapping[str, Any]) -> set[str]:
    """The dotted names of the options that are not at their defaults."""
    defaults = values.flatten(compose("train")[0])
    return {name for name, value in values.flatten(options).items() if value != defaults.get(name)}


def _only_for(source: str, names: Iterable[str]) -> list[str]:
    """Those of the dotted names that apply only to "simulated", or only to "recorded" frames."""
    found = {name: schema.find(name, "train") for name in sorted(names)}
    return [name for name, option in found.items() if option and option.source == source]
