"""What to say where Hydra cannot take a command line."""

import difflib
import re
from typing import Any

from hydra.errors import OverrideParseException

from ntfas_torch.aliases import moved_names
from ntfas_torch.options.known import OPEN_OPTIONS, check_name, default_options


def explained(command: str, error: Exception) -> str:
    """Hydra's complaint in one line, with the mend."""
    message = str(error).split("Config search path")[0].strip()
    if isinstance(error, OverrideParseException):
        return f"Cannot read the argument {error.override!r}. Write option=value, or see --help."
    if unknown := re.match(r"Could not override '([^']+)'", message):
        return _not_an_option(unknown[1], default_options(command))
    if "Could not find 'hydra/launcher/" in message:
        message += " The joblib and submitit launchers come with the extras of those names."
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


__getattr__ = moved_names(__name__)
