"""Clear messages for the command lines that Hydra refuses."""

import difflib
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from hydra.errors import OverrideParseException

from ntfas_torch.errors import OptionError
from ntfas_torch.options.defaults import (
    OPEN_OPTIONS,
    check_channel_option,
    check_name,
    default_options,
    known_channel,
    shipped_names,
)
from ntfas_torch.options.yaml_files import SUFFIXES

_HYDRA_FLAGS = (
    "help hydra-help version cfg resolve package run multirun shell-completion config-path "
    "config-name config-dir experimental-rerun info"
)


def check_arguments(command: str, arguments: Sequence[str]) -> None:
    """Explain two common mistakes: `--frames 100`, and a file that is given without its option."""
    for word, following in pairwise([*arguments, ""]):
        flag, _, value = word.removeprefix("--").partition("=")
        if word.startswith("--") and not any(
            each.startswith(flag) for each in _HYDRA_FLAGS.split()
        ):
            name, known = flag.replace("-", "_"), default_options(command)
            if name in known.get("system", ()):
                name = f"system.{name}"
            check_name(name.partition(".")[0], {**known, "experiment": None}, "")
            value = value or ("VALUE" if re.match(r"-\D|$|.*=", following) else following)
            raise OptionError(f"Options take no dashes. Write {name}={value} in place of {word}.")
    for before, word in pairwise(["", *arguments]):
        suffix = Path(word).suffix.lower()
        if "=" in word or (before.startswith("-") and before not in ("-m", "--multirun")):
            continue
        if suffix in SUFFIXES or word in shipped_names("experiment"):
            raise OptionError(f"Write experiment={word} in place of {word}.")
        if suffix in (".mat", ".npz", ".npy", ".pt", ".ckpt"):
            option = "channel=file channel.path" if command == "evaluate" else "input"
            raise OptionError(
                f"Write {'checkpoint' if suffix == '.ckpt' else option}={word} in place of {word}."
            )


def explained(command: str, error: Exception, overrides: Sequence[str] = ()) -> str:
    """Hydra's error in one line, with the way to correct it."""
    message = str(error).split("Config search path")[0].strip()
    if isinstance(error, OverrideParseException):
        return f"Cannot read the argument {error.override!r}. Write option=value, or see --help."
    if unknown := re.match(r"Could not override '([^']+)'", message):
        typed = dict(word.lstrip("+").split("=", 1) for word in overrides)
        model = typed.get("channel", "" if "experiment" in typed else "rayleigh")
        if unknown[1].startswith("channel.") and model in shipped_names("channel"):
            check_channel_option(model, unknown[1].split(".")[1])
        if part := re.match(r"(model|catalog\.unrolled)\.(init|damping|prior)\b", unknown[1]):
            place = "model" if command == "train" else "catalog.unrolled"
            if part[1] != place:
                return f"In ntfas-{command}, write {place}.{part[2]} in place of {part[0]}."
        return _not_an_option(unknown[1], default_options(command))
    if unknown := re.search(r"Could not find 'channel/([^']+)'", message):
        known_channel(unknown[1])
    if "Could not find 'hydra/launcher/" in message:
        message += " The joblib and submitit launchers come with the extras of those names."
    if "Could not find 'hydra/sweeper/optuna" in message:
        return "The Optuna sweeper is not installed. It comes with the extra optuna of ntfas-torch."
    if "Could not find 'experiment/" in message:
        message += ". For a file of your own, give its suffix too: experiment=FILE.yaml."
    if message.startswith("Ambiguous value"):
        message = f"{message.splitlines()[0]}. To run one job for each value, add -m."
    return re.sub(r"\s*\n\s*", " ", message.split("    full_key")[0]).strip()


def _not_an_option(name: str, known: dict[str, Any]) -> str:
    *parents, leaf = name.split(".")
    if parents[:1] == ["channel"]:
        return (
            f"The chosen channel has no option {name}. Name the model too, as in channel=file "
            "channel.path=FILE or channel=jakes channel.aperture=2."
        )
    for parent in parents:
        known = group if isinstance(group := known.get(parent), dict) else {}
    if parents and parents[0] in OPEN_OPTIONS:
        close = difflib.get_close_matches(leaf, known, n=1, cutoff=0.8)
        guess = f" Did you mean {close[0]}?" if close else ""
        return f"{name} is not set yet.{guess} To add it, write +{name}=VALUE."
    if known:
        check_name(name, known, name.removesuffix(leaf))
    return f"Unknown option {name!r}. See --help."
