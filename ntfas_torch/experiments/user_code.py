"""What a run holds of a user's own code, which decides how its workers may be started."""

import gc
import logging
import random
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

_LIBRARIES = {"ntfas_torch", "torch", "numpy", "scipy", "sionna", *sys.stdlib_module_names}
_GENERATORS = (np.random.Generator, np.random.RandomState, torch.Generator, random.Random)
_MOST_OBJECTS = 200_000  # a user's object may lead into all of a large library


class UserCode(NamedTuple):
    """The result of a search through objects.

    Attributes:
        is_present: whether any class or function is from outside this package and its libraries.
        generator_owner: the name of such a class or function that holds a random generator.
    """

    is_present: bool = False
    generator_owner: str | None = None


def find_user_code(root: Any) -> UserCode:
    """Search `root`, its attributes, and the classes, closures and globals that they use."""
    # Each worker seeds the global generators anew, so anyone may use those.
    shared = torch.default_generator, vars(np.random.mtrand)["_rand"], vars(random)["_inst"]
    seen = {(id(generator), True) for generator in shared}
    waiting: list[tuple[Any, str | None]] = [(root, None)]
    is_present = False
    while waiting and len(seen) < _MOST_OBJECTS:
        value, owner = waiting.pop()
        definition = value if issubclass(type(value), type | FunctionType) else type(value)
        if _is_users(definition.__module__):
            is_present, owner = True, owner or definition.__qualname__
        elif definition is value or issubclass(definition, ModuleType | logging.Logger):
            continue
        if (key := (id(value), owner is not None)) in seen:
            continue
        seen.add(key)
        if owner and issubclass(type(value), _GENERATORS):
            return UserCode(True, owner)
        parts = _used_by(value) if type(value) is FunctionType else gc.get_referents(value)
        waiting += [(part, owner) for part in parts]
    return UserCode(is_present or bool(waiting))


def _is_users(module: Any) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


def _used_by(function: FunctionType) -> list[Any]:
    """A function's closure and defaults, and the globals that it names, also as `helper.rng`."""
    names = set(_names(function.__code__))
    used = [function.__globals__[name] for name in names & function.__globals__.keys()]
    modules = [vars(x) for x in used if type(x) is ModuleType and _is_users(x.__name__)]
    used += [module[name] for module in modules for name in names & module.keys()]
    return [*used, function.__closure__, function.__defaults__, function.__kwdefaults__]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
