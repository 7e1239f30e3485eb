"""Building what a config's `_target_` names: ours, an installed module's, or a user's file's."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ntfas_torch.checks import one_of
from ntfas_torch.errors import InputError
from ntfas_torch.io.atomic import expand_home

DISPLAY_KEYS = ("label", "design_ports")
"""Keys of a catalog entry that are not arguments of its target."""


def build(name: str, entry: Mapping[str, Any], **offered: Any) -> Any:
    """Call the entry's `_target_` with its other keys, and with each of `offered` that it names.

    The target is `package.module.Name` or `path/to/file.py:Name`. `name` is the entry's place in
    the config, for messages.
    """
    if not isinstance(entry, Mapping) or not isinstance(entry.get("_target_"), str):
        raise InputError(f"{name} needs a _target_, as in {name}._target_=my_file.py:MyClass.")
    target = _locate(name, entry["_target_"])
    signature = inspect.signature(target)
    arguments = {key: value for key, value in offered.items() if key in signature.parameters}
    arguments |= {key: value for key, value in entry.items() if key != "_target_"}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        if "unexpected" in str(error):
            for key in arguments:
                one_of(f"option of {name}", key, signature.parameters)
        raise InputError(f"{name} does not fit {entry['_target_']}: {error}.") from None
    try:
        return target(**arguments)
    except TypeError as error:
        if "unexpected keyword argument" not in str(error):  # one that was handed on
            raise
        raise InputError(f"Unknown option of {name}: {str(error).split()[-1]}.") from None


def target_file(entry: Mapping[str, Any]) -> Path | None:
    """The user's file that the entry's target is in, if it is given by a path."""
    path, _, _ = str(entry.get("_target_")).rpartition(":")
    return expand_home(path) if path else None


def digest(path: Path | str) -> str:
    """A file's content in a few characters, by which runs tell whether they read the same."""
    with expand_home(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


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
        except SyntaxError as error:
            del sys.modules[module_name]
            raise InputError(
                f"Mend line {error.lineno} of {error.filename}: {error.msg}."
            ) from None
    return sys.modules[module_name]
