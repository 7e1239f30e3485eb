"""Running a command under Hydra, once or as a multirun."""

import io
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
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ntfas_torch import __version__, schema
from ntfas_torch.allocator import keep_freed_memory
from ntfas_torch.cli.arguments import is_multirun, protected, quoted
from ntfas_torch.cli.console import notices, plain_errors, sigterm_as_interrupt
from ntfas_torch.cli.help import help_text
from ntfas_torch.cli.known_options import check_arguments, explained
from ntfas_torch.cli.multirun import combinations, end_with_launcher, parsed, with_sweep_as_list
from ntfas_torch.cli.user_configs import register_user_configs
from ntfas_torch.errors import InputError, Suggestion
from ntfas_torch.io.atomic import expand_home, make_folder
from ntfas_torch.options.defaults import (
    CONF,
    check_names,
    default_options,
    experiment_of,
    with_defaults,
)


@dataclass(frozen=True)
class Job:
    """One run of a command.

    Attributes:
        typed: the options that were given on the command line.
        swept: those that differ between the jobs of a multirun.
        jobs: the number of jobs of the multirun, if the command line shows it.
    """

    config: DictConfig
    typed: frozenset[str]
    swept: tuple[str, ...]
    jobs: int | None = None

    @property
    def options(self) -> dict[str, Any]:
        return plain(self.config)

    @property
    def at_once(self) -> int:
        """How many jobs the launcher runs on this machine at one time."""
        runtime = HydraConfig.get()
        launcher, cores = runtime.launcher.get("_target_", ""), os.cpu_count() or 1
        if runtime.mode != RunMode.MULTIRUN or launcher.endswith(
            ("BasicLauncher", "SlurmLauncher")
        ):
            return 1
        asked = runtime.launcher.get("n_jobs") or -1  # joblib counts back from all cores
        most = asked if asked > 0 else max(cores + 1 + asked, 1)
        return min(most, self.jobs if self.jobs and self.jobs > 1 else most)

    @property
    def to_resume(self) -> str:
        """The option to add to the same command so that it resumes in the same folders."""
        runtime = HydraConfig.get()
        if runtime.mode != RunMode.MULTIRUN:
            option = {"output": self.folder}
        elif self.config.output is None:
            option = {
                "hydra.sweep.dir": self.folder.parents[len(Path(runtime.sweep.subdir).parts) - 1]
            }
        else:
            option = {"output": self.config.output}
        return str(Suggestion(option)).removeprefix("try: ")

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
        # No commas, so that the files in these folders can be swept over in turn.
        name = re.sub(r"[^\w.=+-]+", "_", "_".join(own).replace("'", ""))
        name = name.encode()[:100].decode(errors="ignore")
        return folder / f"{runtime.job.num}_{name}".strip("_.")


def _for_command(command: str, argument: str) -> str:
    key, _, name = argument.partition("=")
    return f"{key}={experiment_of(command, name)}" if key == "experiment" else argument


def launch(command: str, run: Callable[[Job], Any]) -> None:
    """Compose `conf/<command>.yaml` with the command line, and `run` each job.

    What `run` returns goes to Hydra's sweeper, which may search for its best value.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # Hydra prints users' text, in any locale
        sys.stdout.reconfigure(errors="backslashreplace")
    # An interrupt, unlike SIGTERM's default, lets a launcher end the jobs that it has started.
    with plain_errors(), sigterm_as_interrupt():
        if "--version" in sys.argv[1:]:
            print(f"ntfas-torch {__version__}")
            return
        if asked := [word for word in sys.argv[1:] if word in ("-h", "--help")]:
            following = sys.argv[sys.argv.index(asked[0]) + 1 :]
            print(help_text(command, [word for word in following if not word.startswith("-")]))
            return
        check_arguments(command, sys.argv[1:])
        with notices():
            arguments = register_user_configs(sys.argv[1:])
        arguments = [_for_command(command, argument) for argument in arguments]
        multirun = is_multirun(arguments)
        arguments = [protected(argument, multirun) for argument in arguments]
        # Hydra's parser takes its flags only before or after all the overrides.
        overrides = [word for word in arguments if "=" in word and not word.startswith("-")]
        flags = [word for word in arguments if word not in overrides]
        os.environ["HYDRA_FULL_ERROR"] = "1"  # hands errors to us, in place of printing them
        try:
            if not multirun:
                overrides = [with_sweep_as_list(override) for override in overrides]
            given = parsed(overrides)
            swept = tuple(each.key_or_group for each in given if each.is_sweep_override())
            jobs = combinations(given)
            outputs = [each.value() for each in given if each.key_or_group == "output"]
            if outputs and outputs[-1] is not None and command != "decode":
                overrides = [*_hydra_folders(str(outputs[-1]), multirun), *overrides]
            sys.argv[1:] = [*overrides, *flags]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"[\s\S]*Defaults list is missing")
                hydra.main(str(CONF), command, "1.3")(_task(command, run, swept, jobs))()
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise InputError(explained(command, error, overrides)) from error


def plain(config: DictConfig) -> dict[str, Any]:
    """Nested dicts and lists, with interpolations resolved."""
    options: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return options


def _task(command: str, run: Callable[[Job], Any], swept: tuple[str, ...], jobs: int) -> Any:
    launcher_pid = os.getpid()

    def task(config: DictConfig) -> Any:
        runtime = HydraConfig.get()
        multirun = runtime.mode == RunMode.MULTIRUN
        typed = frozenset(map(_key, runtime.overrides.task))
        in_file = [_key(name) for name in runtime.sweeper.get("params") or {}]
        keep_freed_memory()
        if multirun and runtime.launcher.get("_target_", "").endswith("JoblibLauncher"):
            end_with_launcher(launcher_pid)
        # In a multirun, Hydra first says which job failed.
        with nullcontext() if multirun else plain_errors(), notices():
            given: Any = OmegaConf.to_container(config)
            check_names(command, given)
            given = schema.normalised(with_defaults(given, default_options(command)), command)
            whole = OmegaConf.create(given)
            return run(
                Job(whole, typed, (*swept, *in_file) if multirun else (), None if in_file else jobs)
            )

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
