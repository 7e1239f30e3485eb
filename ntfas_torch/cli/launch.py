"""Running a command under Hydra, once or as a multirun."""

import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ntfas_torch.allocator import keep_freed_memory
from ntfas_torch.checks import one_of
from ntfas_torch.cli.arguments import is_multirun, protected, quoted
from ntfas_torch.cli.console import notices, plain_errors
from ntfas_torch.cli.user_configs import register_user_configs
from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import expand_home, make_folder

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""In a wheel the configs are inside the package, and in a clone beside it."""
_OPEN_OPTIONS = ("catalog", "channel", "sweep")
"""Their keys are checked by what they are handed to."""


@dataclass(frozen=True)
class Job:
    """One run of a command.

    Attributes:
        typed: the options that were given on the command line.
        swept: those that differ between the jobs of a multirun.
    """

    config: DictConfig
    typed: frozenset[str]
    swept: tuple[str, ...]

    @property
    def options(self) -> dict[str, Any]:
        return plain(self.config)

    @property
    def folder(self) -> Path:
        """`output`, or Hydra's run folder. Each job of a multirun gets its own."""
        runtime = HydraConfig.get()
        if self.config.output is None:
            return Path(runtime.runtime.output_dir)
        folder = expand_home(str(self.config.output))
        if runtime.mode != RunMode.MULTIRUN:
            return folder
        own = [text for text in runtime.overrides.task if _key(text) in self.swept]
        name = re.sub(r"[^\w.=,+-]+", "_", ",".join(own).replace("'", ""))
        return folder / f"{runtime.job.num}_{name.encode()[:100].decode(errors='ignore')}".strip(
            "_."
        )


def launch(command: str, run: Callable[[Job], None]) -> None:
    """Compose `conf/<command>.yaml` with the command line, and `run` each job."""
    with plain_errors():
        arguments = register_user_configs(sys.argv[1:])
        multirun = is_multirun(arguments)
        arguments = [protected(argument, multirun) for argument in arguments]
        # Hydra's parser takes its flags only before or after all the overrides.
        overrides = [word for word in arguments if "=" in word and not word.startswith("-")]
        flags = [word for word in arguments if word not in overrides]
        os.environ["HYDRA_FULL_ERROR"] = "1"  # hands errors to us, in place of printing them
        try:
            parsed = OverridesParser.create().parse_overrides(overrides)
            swept = tuple(each.key_or_group for each in parsed if each.is_sweep_override())
            outputs = [each.value() for each in parsed if each.key_or_group == "output"]
            if outputs and outputs[-1] is not None and command != "decode":
                overrides = [*_hydra_folders(str(outputs[-1]), multirun), *overrides]
            sys.argv[1:] = [*overrides, *flags]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"[\s\S]*Defaults list is missing")
                hydra.main(str(CONF), command, "1.3")(_task(command, run, swept))()
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise InputError(_explained(command, error)) from error


def plain(config: DictConfig) -> dict[str, Any]:
    """Nested dicts and lists, with interpolations resolved."""
    options: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return options


def _task(command: str, run: Callable[[Job], None], swept: tuple[str, ...]) -> Any:
    def task(config: DictConfig) -> None:
        runtime = HydraConfig.get()
        multirun = runtime.mode == RunMode.MULTIRUN
        typed = frozenset(map(_key, runtime.overrides.task))
        in_file = map(_key, runtime.sweeper.get("params") or {})
        keep_freed_memory()
        # In a multirun, Hydra first says which job failed.
        with nullcontext() if multirun else plain_errors(), notices():
            _check_names(OmegaConf.to_container(config), _known_options(command))
            run(Job(config, typed, (*swept, *in_file) if multirun else ()))

    return task


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _hydra_folders(output: str, multirun: bool) -> list[str]:
    """Keep Hydra from making a run folder of its own beside `output`."""
    if not output:
        raise InputError("output is empty. Name a folder, or leave the option out.")
    if not multirun:
        return ["hydra.run.dir=."]
    if "${" in output:
        return []
    folder = expand_home(output) / ".launcher"
    make_folder(folder)
    return [f"hydra.sweep.dir={quoted(str(folder))}", "hydra.sweep.subdir=."]


def _known_options(command: str) -> dict[str, Any]:
    known = yaml.safe_load((CONF / f"{command}.yaml").read_text("utf-8"))
    defaults = known.pop("defaults")
    for part in (part for part in ("scenario", "catalog") if part in defaults):
        known |= yaml.safe_load((CONF / f"{part}.yaml").read_text("utf-8"))
    known |= {"channel": {}} if "scenario" in defaults else {}
    return {name: value for name, value in known.items() if name not in ("defaults", "hydra")}


def _check_names(options: Any, known: dict[str, Any], prefix: str = "") -> None:
    """Hydra merges a misspelt option of a file silently, and the default would then be used."""
    for name, value in options.items():
        one_of("option", f"{prefix}{name}", [prefix + each for each in known])
        if isinstance(known[name], dict) and not isinstance(value, dict):
            raise InputError(f"{prefix}{name} is a group of options, and cannot be {value!r}.")
        if isinstance(known[name], dict) and name not in _OPEN_OPTIONS:
            _check_names(value, known[name], f"{prefix}{name}.")
    for name in known.keys() - options.keys():
        raise InputError(
            f"The option {prefix}{name} is missing. To change a few options from a file, give it "
            "as experiment=FILE.yaml."
        )


def _explained(command: str, error: Exception) -> str:
    message = str(error).split("Config search path")[0].strip()
    if isinstance(error, OverrideParseException):
        return f"Cannot read the argument {error.override!r}. Write option=value, or see --help."
    unknown = re.match(r"Could not override '([^']+)'", message)
    if unknown:
        name, known = unknown[1], _known_options(command)
        if name.partition(".")[0] == "channel":
            return (
                f"The chosen channel has no option {name}. Name the model too, as in channel=file "
                "channel.path=FILE or channel=jakes channel.aperture=2."
            )
        if name.partition(".")[0] in _OPEN_OPTIONS:
            return f"{name} is not set yet. To add it, write +{name}=VALUE."
        *parents, _ = name.split(".")
        try:
            for parent in parents:
                known = known[parent]
            one_of("option", name, [".".join([*parents, each]) for each in known])
        except (KeyError, TypeError):
            return f"Unknown option {name!r}. See --help."
    if "Could not find 'hydra/launcher/" in message:
        message += " The joblib and submitit launchers come with the extras of those names."
    if message.startswith("Ambiguous value"):
        message = f"{message.splitlines()[0]}. To sweep over the values add -m, or write [a,b]."
    return re.sub(r"\s*\n\s*", " ", message.split("    full_key")[0]).strip()
