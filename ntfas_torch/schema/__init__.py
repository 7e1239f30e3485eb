"""Each option of the commands, declared once with its range, its help and its role.

The other files of this folder hold the declarations, and this one answers questions about them.
The defaults are in `conf/`. Nothing here imports PyTorch, so that `--help` is quick.
"""

import re
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from ntfas_torch.errors import OptionError
from ntfas_torch.schema import evaluation, recordings, scenario, training
from ntfas_torch.schema.option import EXTENT as EXTENT
from ntfas_torch.schema.option import FRAMES as FRAMES
from ntfas_torch.schema.option import NEVER_OFF, Option, Role
from ntfas_torch.schema.option import RESULTS as RESULTS
from ntfas_torch.schema.option import SPEED as SPEED

SECTIONS = {
    **recordings.DECODING,
    **training.SECTIONS,
    **evaluation.SECTIONS,
    **scenario.SECTIONS,
    **recordings.READING,
    **scenario.RUNNING,
}
"""The declarations by topic, in the order of the help."""
_TEXT = re.compile(
    r".*\.(input|output|checkpoint|label|_target_|axes)|(.*\.)?names\.\w+"
    r"|catalog\.\w+\.(init|damping|prior|stage2)"
)
"""The undeclared members of groups, such as a user's own arguments, that hold text."""


@cache
def declared(command: str = "evaluate") -> dict[str, Option]:
    """The declarations by name, with the meanings that the names have in this command."""
    every = (option for section in SECTIONS.values() for option in section)
    return {option.name: option for option in every if command in option.commands}


def find(name: str, command: str = "evaluate") -> Option | None:
    """The declaration of this dotted name, or else of the nearest group that holds it."""
    while name and name not in declared(command):
        name = name.rpartition(".")[0]
    return declared(command).get(name)


def kind_of(name: str) -> str:
    """How a value that is typed for this dotted name is read: see `Range.kind`."""
    for command in "evaluate", "train", "decode":
        if name in declared(command):
            return declared(command)[name].range.kind
    return "paths" if name.endswith(".path") else "text" if _TEXT.fullmatch(name) else "plain"


def members(group: str) -> dict[str, Option]:
    """The declarations of a group such as "system", by their names within it."""
    own = {name.partition("."): option for name, option in declared().items()}
    return {name: option for (parent, _, name), option in own.items() if parent == group and name}


def check(name: str, value: Any, command: str = "evaluate") -> Any:
    """The value, if the option takes it. Words such as `off` become the value that they mean."""
    return declared(command)[name].check(value)


def in_range(name: str, value: Any) -> Any:
    """The value, if it lies in the option's range. Words such as `off` and `auto` do not."""
    return declared()[name].range.check(name, value)


def checked(
    options: Mapping[str, Any], command: str = "evaluate", role: Role | None = None
) -> dict[str, Any]:
    """A copy of nested options, in which all, or those with this role, have passed `check`."""

    def check_one(option: Option, value: Any) -> Any:
        try:
            return option.check(value) if role in (None, option.role) else value
        except OptionError as error:
            takes_one = option.range.kind == "plain" and not option.per_run
            if not (command == "evaluate" and takes_one and isinstance(value, list)):
                raise
            sweep = f"+sweep.{option.name}=[...]"
            raise OptionError(f"{error} To compare several values, write {sweep}.") from None

    return _changed(options, command, check_one)


def normalised(options: Mapping[str, Any], command: str = "evaluate") -> dict[str, Any]:
    """A copy of nested options in which words such as `off` are the values that they mean."""
    return _changed(options, command, Option.normalised)


def settings(
    options: Mapping[str, Any], role: Role, command: str = "evaluate", source: str = "simulated"
) -> dict[str, Any]:
    """By dotted name, the values with this role that a run records: all that are not off."""
    return {
        name: value
        for name, value in flatten(options).items()
        if (option := find(name, command))
        and option.role is role
        and option.source in (None, source)
        and not (option.name == name and option.is_off(value))
        and not _lacks_its_need(option, options, command)
    }


def off_value(name: str) -> Any:
    """What a table shows for an option that a record leaves out, or None if it is never off."""
    option = declared().get(name)
    if option is None or option.off is NEVER_OFF:
        return None
    return "none" if option.off is None else option.off


def why_unused(name: str, options: Mapping[str, Any], command: str = "evaluate") -> str | None:
    """The reason why this option has no effect beside the other options, if there is one."""
    option = find(name, command)
    if option is None or value_in(options, name) in (None, "auto"):
        return None
    if _lacks_its_need(option, options, command):
        return f"it is not used without {option.needs}"
    return option.unused(options) if option.unused else None


def flatten(options: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested options by their dotted names."""
    flat: dict[str, Any] = {}
    for key, value in options.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def value_in(options: Any, name: str) -> Any:
    """The value of this dotted name in nested options, or None if they do not have it."""
    for key in name.split("."):
        options = options.get(key) if isinstance(options, Mapping) else None
    return options


def _lacks_its_need(option: Option, options: Mapping[str, Any], command: str) -> bool:
    if option.needs is None:
        return False
    name, _, wanted = option.needs.partition("=")
    needed, value = declared(command)[name], value_in(options, name)
    if needed.off is not NEVER_OFF:
        return needed.is_off(value)
    return value != wanted or wanted in options.get("catalog", {})  # a user's module of that name


def _changed(
    options: Mapping[str, Any], command: str, change: Callable[[Option, Any], Any], prefix: str = ""
) -> dict[str, Any]:
    changed = {}
    for key, value in options.items():
        option = declared(command).get(name := f"{prefix}{key}")
        if option is not None and option.range.kind == "open":
            pass  # a user's own class may give the same names other meanings
        elif option is not None:
            value = change(option, value)
        elif isinstance(value, Mapping):
            value = _changed(value, command, change, f"{name}.")
        changed[key] = value
    return changed
