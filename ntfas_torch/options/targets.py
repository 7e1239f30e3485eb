"""Builds what a `_target_` names, in this package, an installed module or a user's file."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

from ntfas_torch import plugins
from ntfas_torch.checks import one_of
from ntfas_torch.errors import OptionError
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.io.sources import Paths, split_paths
from ntfas_torch.options.fingerprint import is_library
from ntfas_torch.options.object_option import ObjectOption

DISPLAY_KEYS = ("label", "design_ports", "frame_references", "shortest_frame")
"""Keys of a catalog entry that are not arguments of its target."""


class WithScenario:
    """Marks a factory of this package that may see what no receiver may, such as the channel."""

    def __init__(self, factory: Callable[..., Any]) -> None:
        update_wrapper(self, factory)
        self.factory = factory

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.factory(*arguments, **options)


def build(name: str, entry: Mapping[str, Any], **offered: Any) -> Any:
    """Call the entry's `_target_` with its other keys, and with each of `offered` that it names.

    The target is `package.module.Name`, `path/to/file.py:Name` or `ObjectOption`. One that is
    already built is returned as it is. `name` is the entry's place in the config, for messages.
    """
    target = locate(name, entry)
    own = {key: unwrapped(value) for key, value in entry.items() if key != "_target_"}
    if isinstance(entry["_target_"], ObjectOption) and _is_built(target):
        for key in own:
            one_of(f"option of {name}", key, ())
        return target
    return plugins.call(name, target, own, offered)


def locate(name: str, entry: Any) -> Any:
    """What the entry's `_target_` names."""
    if not isinstance(entry, Mapping) or not isinstance(entry.get("_target_"), str):
        raise OptionError(f"{name} needs a _target_, as in {name}._target_=my_file.py:MyClass.")
    target = entry["_target_"]
    if isinstance(target, ObjectOption):
        return target.value
    return plugins.find(f"{name}._target_", target)


def digests(name: str, entry: Any, names_code: bool = False) -> dict[str, str]:
    """The digests of the user's code and of the Python objects in an entry, by dotted name.

    A text counts as the name of code where its key is `_target_`, or if `names_code` is true.
    """
    if isinstance(entry, ObjectOption):
        return {name: entry.digest}
    if isinstance(entry, Mapping | list):
        pairs = entry.items() if isinstance(entry, Mapping) else enumerate(entry)
        nested = (digests(f"{name}.{key}", each, key == "_target_") for key, each in pairs)
        return {key: value for found in nested for key, value in found.items()}
    return _code_digests(name, entry) if names_code and isinstance(entry, str) else {}


def unwrapped(option: Any) -> Any:
    """The option, with each `ObjectOption` in it replaced by its object."""
    if isinstance(option, dict):
        return {key: unwrapped(each) for key, each in option.items()}
    if isinstance(option, list):
        return [unwrapped(each) for each in option]
    return option.value if isinstance(option, ObjectOption) else option


def _code_digests(name: str, target: str) -> dict[str, str]:
    """The part before the slash is what earlier releases recorded, as in `ObjectOption`."""
    path = plugins.file_of(target)
    home, _, attribute = target.rpartition(":" if path else ".")
    if path is not None and path.is_file():
        released, location = digest(path), path.absolute()
    elif (module := sys.modules.get(home.partition(".")[0])) and not is_library(home):
        homes = module, sys.modules.get(home)  # a folder without __init__.py has no file
        file = next(filter(None, (getattr(each, "__file__", None) for each in homes)), None)
        if file is None or not Path(file).is_file():
            return {}
        is_package = Path(file).name == "__init__.py"
        released, location = target, Path(file).parent if is_package else Path(file)
    else:
        return {}
    whole = f"{plugins.code_digest(location)} {attribute}"
    return {name: f"{released}/{hashlib.sha256(whole.encode()).hexdigest()[:16]}"}


def _is_built(target: Any) -> bool:
    """Whether the target is ready to be called on frames, and is not a class or a factory."""
    if inspect.isroutine(target) or isinstance(target, partial | WithScenario):
        parameters = inspect.signature(target).parameters
        needed = [key for key, each in parameters.items() if each.default is each.empty]
        return len(needed) == 2 and not {"schedule", "system", "modulation"} & set(needed)
    return not inspect.isclass(target)


def digest(path: Path | str) -> str:
    """A short hash of a file's content. It tells whether two runs have read the same file."""
    if isinstance(path, ObjectOption):
        return path.digest
    with expand_home(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


def files_digest(paths: Paths) -> str:
    """The digest of a file, or of a list of files."""
    if isinstance(paths, ObjectOption):
        return paths.digest
    return "+".join(map(digest, split_paths(paths)))
