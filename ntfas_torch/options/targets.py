"""Building what a config's `_target_` names: ours, an installed module's, or a user's file's."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError, OptionError
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.io.sources import Paths, split_paths
from ntfas_torch.options.object_option import ObjectOption

DISPLAY_KEYS = ("label", "design_ports", "frame_references")
"""Keys of a catalog entry that are not arguments of its target."""


class WithScenario:
    """A factory of ours that is also offered what no receiver may see, such as the channel."""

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
    own = {key: _value(value) for key, value in entry.items() if key != "_target_"}
    if isinstance(entry["_target_"], ObjectOption) and _is_built(target):
        for key in own:
            one_of(f"option of {name}", key, ())
        return target
    signature = inspect.signature(target)
    arguments = {key: value for key, value in offered.items() if key in signature.parameters} | own
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    if inspect.Parameter.VAR_KEYWORD not in kinds:
        for key in own:
            one_of(
                f"option of {name}",
                key,
                [each for each in signature.parameters if each not in offered or each == key],
            )
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(f"{name} does not fit {entry['_target_']}: {error}.") from None
    try:
        return target(**arguments)
    except TypeError as error:
        # Python has no type of its own for a keyword that was handed on and then not taken.
        if "unexpected keyword argument" not in str(error):
            raise
        raise OptionError(f"Unknown option of {name}: {str(error).split()[-1]}.") from None


def locate(name: str, entry: Any) -> Any:
    """What the entry's `_target_` names."""
    if not isinstance(entry, Mapping) or not isinstance(entry.get("_target_"), str):
        raise OptionError(f"{name} needs a _target_, as in {name}._target_=my_file.py:MyClass.")
    target = entry["_target_"]
    return target.value if isinstance(target, ObjectOption) else _locate(name, target)


def digests(name: str, entry: Mapping[str, Any]) -> dict[str, str]:
    """By dotted name, those of the user's file and the Python objects in an entry."""
    found = {
        f"{name}.{key}": each.digest
        for key, each in entry.items()
        if isinstance(each, ObjectOption)
    }
    if path := target_file(entry):
        found[f"{name}._target_"] = digest(path)
    return found


def _value(option: Any) -> Any:
    return option.value if isinstance(option, ObjectOption) else option


def _is_built(target: Any) -> bool:
    """Whether it is an instance or a function of the frames, as opposed to what makes one."""
    if inspect.isroutine(target) or isinstance(target, partial | WithScenario):
        parameters = inspect.signature(target).parameters
        needed = [key for key, each in parameters.items() if each.default is each.empty]
        return len(needed) == 2 and not {"schedule", "system", "modulation"} & set(needed)
    return not inspect.isclass(target)


def target_file(entry: Mapping[str, Any]) -> Path | None:
    """The user's file that the entry's target is in, if it is given by a path."""
    path, _, _ = str(entry.get("_target_")).rpartition(":")
    return expand_home(path) if path else None


def digest(path: Path | str) -> str:
    """A file's content in a few characters, by which runs tell whether they read the same."""
    if isinstance(path, ObjectOption):
        return path.digest
    with expand_home(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


def files_digest(paths: Paths) -> str:
    """That of a file, or of a list of files."""
    if isinstance(paths, ObjectOption):
        return paths.digest
    return "+".join(map(digest, split_paths(paths)))


def _locate(name: str, target: str) -> Callable[..., Any]:
    path = target_file({"_target_": target})
    home, _, attribute = target.rpartition(":" if path else ".")
    if path is not None:
        module = _load_file(name, path)
    else:
        try:
            module = importlib.import_module(home)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot import {target} for {name}: {error}. For a file of your own, write "
                "path/to/file.py:Name."
            ) from error
    found = getattr(module, attribute, None)
    if not callable(found):
        raise InputError(f"{home} defines no class or function {attribute}. Check {name}._target_.")
    return found


def _load_file(name: str, path: Path) -> Any:
    if not path.is_file() or path.suffix != ".py":
        raise InputError(f"There is no Python file {path.absolute()}. Check {name}._target_.")
    module_name = f"ntfas_plugin_{digest(path)}"
    if module_name not in sys.modules:
        spec = importlib.util.spec_from_file_location(module_name, path)
        assert spec is not None
        assert spec.loader is not None
        sys.path.append(str(path.absolute().parent))  # so that it finds the modules beside it
        sys.modules[module_name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[module_name])
        except BaseException as error:
            del sys.modules[module_name]  # or a second call would find it half run
            if not isinstance(error, SyntaxError):
                raise
            raise InputError(
                f"Mend line {error.lineno} of {error.filename}: {error.msg}."
            ) from None
    return sys.modules[module_name]
