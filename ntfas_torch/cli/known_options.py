"""Which options a command has, and what to say of one that it has not."""

import difflib
import re
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import OverrideParseException

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""In a wheel the configs are inside the package, and in a clone beside it."""
_OPEN_OPTIONS = ("catalog", "channel", "effects", "sweep")
"""Their keys are checked by what they are handed to."""
_LETTERS = ("K", "N", "M", "Nr", "I", "P", "T", "R")
"""The paper's names for the options of `system`, in their order."""


def check_names(command: str, options: Any) -> None:
    """Hydra merges a misspelt option of a file silently, and the default would then be used."""
    known = _known_options(command)
    for name in options.keys() - known.keys():
        if name in _known_options("evaluate"):
            raise InputError(
                f"{name} is an option of ntfas-evaluate, and not of ntfas-{command}. Leave it out, "
                "also of your experiment's file."
            )
    _check_group(options, known)
    for name, entry in options.get("catalog", {}).items():
        if not isinstance(entry, dict):
            raise InputError(f"catalog.{name} is a group of options, and cannot be {entry!r}.")


def explained(command: str, error: Exception) -> str:
    """Hydra's complaint in one line, with the mend."""
    message = str(error).split("Config search path")[0].strip()
    if isinstance(error, OverrideParseException):
        return f"Cannot read the argument {error.override!r}. Write option=value, or see --help."
    if unknown := re.match(r"Could not override '([^']+)'", message):
        return _not_an_option(unknown[1], _known_options(command))
    if "Could not find 'hydra/launcher/" in message:
        message += " The joblib and submitit launchers come with the extras of those names."
    if "Could not find 'experiment/" in message:
        message += ". For a file of your own, give its suffix too: experiment=FILE.yaml."
    if message.startswith("Ambiguous value"):
        message = f"{message.splitlines()[0]}. To run one job for each value, add -m."
    return re.sub(r"\s*\n\s*", " ", message.split("    full_key")[0]).strip()


def _known_options(command: str) -> dict[str, Any]:
    known = yaml.safe_load((CONF / f"{command}.yaml").read_text("utf-8"))
    defaults = known.pop("defaults")
    for part in (part for part in ("scenario", "catalog") if part in defaults):
        known |= yaml.safe_load((CONF / f"{part}.yaml").read_text("utf-8"))
    known |= {"channel": {}} if "scenario" in defaults else {}
    return {name: value for name, value in known.items() if name not in ("defaults", "hydra")}


def _check_group(options: Any, known: dict[str, Any], prefix: str = "") -> None:
    for name, value in options.items():
        _check_name(f"{prefix}{name}", known, prefix)
        if isinstance(known[name], dict) and not isinstance(value, dict):
            raise InputError(f"{prefix}{name} is a group of options, and cannot be {value!r}.")
        if isinstance(known[name], dict) and name not in _OPEN_OPTIONS:
            _check_group(value, known[name], f"{prefix}{name}.")
    for name in known.keys() - options.keys():
        raise InputError(
            f"The option {prefix}{name} is missing. To change a few options from a file, give it "
            "as experiment=FILE.yaml."
        )


def _check_name(name: str, group: dict[str, Any], prefix: str) -> None:
    """Raise unless the dotted `name` is one of the `group` at `prefix`."""
    leaf, sizes = name.removeprefix(prefix), group if prefix == "system." else group.get("system")
    if leaf not in group and sizes:
        size = dict(zip(_LETTERS, sizes, strict=True)).get(leaf, leaf)
        if size in sizes:
            raise InputError(f"Unknown option {name!r}. Did you mean system.{size}?")
    one_of("option", name, [prefix + each for each in group])


def _not_an_option(name: str, known: dict[str, Any]) -> str:
    *parents, leaf = name.split(".")
    if parents[:1] == ["channel"]:
        return (
            f"The chosen channel has no option {name}. Name the model too, as in channel=file "
            "channel.path=FILE or channel=jakes channel.aperture=2."
        )
    for parent in parents:
        known = group if isinstance(group := known.get(parent), dict) else {}
    if parents and parents[0] in _OPEN_OPTIONS:
        close = difflib.get_close_matches(leaf, known, n=1, cutoff=0.8)
        guess = f" Did you mean {close[0]}?" if close else ""
        return f"{name} is not set yet.{guess} To add it, write +{name}=VALUE."
    if known:
        _check_name(name, known, name.removesuffix(leaf))
    return f"Unknown option {name!r}. See --help."
