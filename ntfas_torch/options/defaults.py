"""Reads the options' defaults from `conf/`, and checks the names of options against them."""

import re
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from ntfas_torch import schema
from ntfas_torch.checks import one_of
from ntfas_torch.errors import OptionError

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""In a wheel the configs are inside the package, and in a clone beside it."""
OPEN_OPTIONS = tuple(name for name, each in schema.declared().items() if each.range.kind == "open")
"""The groups whose members are checked by the code that they are handed to."""
LETTERS = tuple(
    each.label.symbol.replace("_", "") for each in schema.members("system").values() if each.label
)
"""The paper's names for the options of `system`, in their order."""
_CHANNEL_WORDS = {
    "geometric": (r"mm.*|milli.*|.*thz|sparse|sv|saleh.*|cluster.*|multipath", "a few paths"),
    "rician": (r"los|lineofsight|rice|ricean|ricain", "a line of sight"),
    "jakes": (r"fas|fluid|clarke", "correlated ports"),
    "file channel.path=FILE": (
        r".+(mat|npz|npy|pt)|sionna|ray.?trac.*|.*dl|deepmimo",
        "stored channels",
    ),
}


def check_names(command: str, options: Any) -> None:
    """Refuse unknown options. Hydra accepts a misspelt one in a file, and uses the default."""
    known = default_options(command)
    for name in options.keys() - known.keys():
        if name in default_options("evaluate"):
            raise OptionError(
                f"{name} is an option of ntfas-evaluate, and not of ntfas-{command}. Leave it out, "
                "also of your experiment's file."
            )
    _check_group(options, known)
    # A whole config may lack the options of a later release, but not its main groups.
    for name in known.keys() & {"system", "catalog", "channel", "model"} - options.keys():
        raise OptionError(
            f"The option {name} is missing. To change a few options from a file, give it as "
            "experiment=FILE.yaml."
        )
    for name, entry in options.get("catalog", {}).items():
        if not isinstance(entry, dict):
            raise OptionError(f"catalog.{name} is a group of options, and cannot be {entry!r}.")


def default_options(command: str) -> dict[str, Any]:
    """The defaults in `conf/<command>.yaml` and the files that it includes, except a channel's."""
    own = shipped(command)
    parts = [shipped(part) for part in ("scenario", "catalog") if part in own["defaults"]]
    known: dict[str, Any] = {"channel": {}} if "scenario" in own["defaults"] else {}
    for part in (*parts, own):
        known |= part
    return {name: value for name, value in known.items() if name not in ("defaults", "hydra")}


def shipped(name: str) -> dict[str, Any]:
    """The content of `conf/<name>.yaml`."""
    return deepcopy(_read(name))


@cache
def _read(name: str) -> Any:
    return OmegaConf.to_container(OmegaConf.load(CONF / f"{name}.yaml"))


def shipped_names(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def experiment_of(command: str, name: str) -> str:
    """The shipped experiment's file for this command. A few have one for `ntfas-train` too."""
    return f"{command}/{name}" if name in shipped_names(f"experiment/{command}") else name


def with_defaults(options: dict[str, Any], known: dict[str, Any]) -> dict[str, Any]:
    """`options`, completed with the defaults. A user's copy of an older config lacks some."""
    whole = known | options
    for name in (known.keys() & options.keys()) - set(OPEN_OPTIONS):
        if isinstance(known[name], dict) and isinstance(options[name], dict):
            whole[name] = with_defaults(options[name], known[name])
    return whole


def _check_group(options: Any, known: dict[str, Any], prefix: str = "") -> None:
    for name, value in options.items():
        check_name(f"{prefix}{name}", known, prefix)
        if isinstance(known[name], dict) and not isinstance(value, dict):
            raise OptionError(
                f"{prefix}{name} is a group of options, and cannot be {value!r}. Give each of its "
                f'members a name. In Python, write {name}={{"NAME": VALUE}}.'
            )
        if isinstance(known[name], dict) and name not in OPEN_OPTIONS:
            _check_group(value, known[name], f"{prefix}{name}.")


def check_name(name: str, group: dict[str, Any], prefix: str) -> None:
    """Raise unless the dotted `name` is one of the `group` at `prefix`."""
    leaf, sizes = name.removeprefix(prefix), group if prefix == "system." else group.get("system")
    if leaf not in group and sizes:
        size = dict(zip(LETTERS, sizes, strict=True)).get(leaf, leaf)
        if size in sizes:
            raise OptionError(f"Unknown option {name!r}. Did you mean system.{size}?")
    one_of("option", name, [prefix + each for each in group])


def known_channel(model: str) -> str:
    """The name of a channel model. An error suggests the model that was probably meant."""
    models, word = shipped_names("channel"), re.sub(r"[\W_]", "", model.lower())
    if word not in models:
        for meant, (pattern, what) in _CHANNEL_WORDS.items():
            if re.fullmatch(pattern, word):
                raise OptionError(f"Unknown channel {model!r}. For {what}, use channel={meant}.")
    return one_of("channel", model.lower(), models)


def check_channel_option(model: str, option: str) -> None:
    """Raise unless this channel model has the option. The error suggests a correction."""
    own = shipped(f"channel/{model}").keys() - {"_target_"} | {"normalise"}
    if option in own:
        return
    if "k_factor_db" in own and re.fullmatch(r"(ri\w+)?k(f|_?factor|_?db|appa)?", option.lower()):
        raise OptionError(
            f"Unknown option 'channel.{option}'. The Rician factor is channel.k_factor_db, in dB: "
            "10 log10 of a linear K."
        )
    models = {name: shipped(f"channel/{name}") for name in shipped_names("channel")}
    if others := [name for name in models if option in models[name]]:
        plainest = min(others, key=lambda name: (name != "file", len(models[name])))
        raise OptionError(
            f"The channel {model} has no option channel.{option}. Name the model too, as in "
            f"channel={plainest} channel.{option}=VALUE."
        )
    one_of("option", f"channel.{option}", [f"channel.{name}" for name in sorted(own)])
