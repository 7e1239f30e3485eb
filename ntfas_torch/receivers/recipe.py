"""What a checkpoint knows of how a user's module or part was built. It is all plain data."""

import copy
import hashlib
import inspect
import json
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ntfas_torch import plugins
from ntfas_torch.bals.first_stage import FirstStage
from ntfas_torch.errors import AccuracyWarning, InputError, OptionError

ROLES = ("init", "damping", "prior", "stage2")
"""The arguments of `BALSReceiver` that take a part of the user's own."""
_OFFERED = ("schedule", "system", "modulation", "coding")
_TAG = "_ntfas_recipe"


@dataclass(frozen=True)
class Recipe:
    """How to build an object again, once its user has named the class.

    Attributes:
        name: for a part, `file.py:Class`, which only messages use. For a module, its name in the
            catalog.
        class_digest: of the name of its class or function, by which it is recognised.
        arguments: the plain ones that it was built with.
        attributes: its depth, as "layers", and the plain attributes that are named like its
            arguments. For an object that was handed over already built, they are all that is known.
    """

    name: str = ""
    class_digest: str = ""
    arguments: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for values in self.arguments, self.attributes:
            if not isinstance(self.name, str) or not is_plain(dict(values.items())):
                raise ValueError("its options are not plain values")

    def missing_arguments(self, target: Any, given: Mapping[str, Any]) -> dict[str, Any]:
        """The stored arguments that `target` takes, and that neither it nor `given` has set.

        Those that name code are left out, so that a checkpoint cannot have anything imported.
        """
        takes_any = inspect.Parameter.VAR_KEYWORD in _parameters(target, "kind").values()
        defaults, bound = _parameters(target, "default"), getattr(target, "keywords", {})
        return {
            name: value
            for name, value in self.arguments.items()
            if name not in {*given, *(bound if isinstance(target, partial) else ())}
            and name != "checkpoint"
            and not _names_code({name: value})
            and (not _equal(defaults[name], value) if name in defaults else takes_any)
        }

    def build(
        self, target: Any, given: Mapping[str, Any], make: Callable[[dict[str, Any]], Any]
    ) -> Any:
        """`make(arguments)`, with the stored ones added to those `given`, which take priority."""
        arguments = self.missing_arguments(target, given) | dict(given)
        made = make(arguments)
        wanted = {name: self.attributes[name] for name in self._unlike(made) if name not in given}
        if wanted and wanted.keys() <= _parameters(target, "default").keys():
            # An attribute need not equal the argument of its name, so the result is checked.
            with suppress(TypeError, ValueError):
                other = make(arguments | wanted)
                if not self._unlike(other).keys() & wanted.keys():
                    made = other
        self.warn_if_unlike(made, target, given)
        return made

    def warn_if_unlike(self, made: Any, target: Any, given: Mapping[str, Any]) -> None:
        """Warn if `target` has built `made`, from `given`, with other options than in training."""
        trained = _parameters(target, "default") | self.arguments
        changed = {
            name: (trained[name], value)
            for name, value in given.items()
            if name in trained.keys() - (self.attributes.keys() - self.arguments.keys())
            and is_plain([trained[name], value])
            and not _equal(trained[name], value)
        }
        withheld = [name for name in self.arguments.keys() - given if _names_code(trained[name])]
        changed |= {name: (trained[name], "its default") for name in withheld}
        if differences := {**changed, **self._unlike(made)}:
            then, now = (
                ", ".join(f"{name}={pair[side]!r}" for name, pair in differences.items())
                for side in (0, 1)
            )
            warnings.warn(
                f"The checkpoint was trained with the arguments {then}, and "
                f"{type(made).__name__} is built with {now}. Its weights may not suit them.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _unlike(self, made: Any) -> dict[str, tuple[Any, Any]]:
        present = _attributes(made)
        return {
            name: (value, present[name])
            for name, value in self.attributes.items()
            if name in present and not _equal(present[name], value)
        }


def remember(made: Any, name: str, target: Any, arguments: Mapping[str, Any]) -> None:
    """Note on a module how `target` has built it, for any checkpoint that is written of it."""
    plain = {key: _as_stored(value) for key, value in arguments.items() if is_plain(value)}
    vars(made)[_TAG] = Recipe(name, class_digest(target), plain)


def is_noted(made: Any) -> bool:
    """Whether `remember` was called for it."""
    return _TAG in vars(made)


def recipe_of(made: Any, name: str = "") -> Recipe:
    """The recipe that `remember` has noted, or else what can be seen from the object."""
    attributes = _attributes(made)
    if (noted := getattr(made, _TAG, None)) is None:
        return Recipe(name, class_digest(made), {}, attributes)
    # The other attributes may follow from the system, which can differ when it is built again.
    kept = {key: each for key, each in attributes.items() if key in ("layers", *noted.arguments)}
    return replace(noted, attributes=kept)


def class_digest(target: Any) -> str:
    """A hash of the name of a class, of a function, or of an object's class."""
    target = target.func if isinstance(target, partial) else target
    name = getattr(target, "__name__", type(target).__name__)
    return hashlib.sha256(name.encode()).hexdigest()[:16]


def depth_of(made: Any) -> int | None:
    """Its attribute `layers`, or else the depth of the unrolled receivers that it holds."""
    if type(layers := getattr(made, "layers", None)) is int:
        return layers
    parts = made.modules() if isinstance(made, nn.Module) else ()
    return max((p.layers or 0 for p in parts if isinstance(p, FirstStage)), default=0) or None


def is_own_part(role: str, value: Any) -> bool:
    """Whether the value of an option such as `init` names a user's part, and not a stock one."""
    if isinstance(value, str):
        # A multirun hands on the null in "null,my.py:Mine" as text.
        return "." in value or ":" in value or (role != "init" and value not in ("null", "none"))
    return isinstance(value, Mapping) or callable(value) or (role != "init" and value is not None)


def build_part(
    option: str, given: Any, recipe: Recipe | None = None, seed: int = 0, **offered: Any
) -> Any:
    """A user's part for `BALSReceiver`.

    Args:
        option: where the user gave it. Its last word is one of `ROLES`.
        given: `file.py:Class`, a class, a dict with one of these as `_target_` and with its
            arguments, or a built part, which is copied.
        recipe: from the checkpoint whose weights it will get.
        seed: of its first weights.
        offered: arguments that it gets if it names them.
    """
    role = option.rpartition(".")[2]
    arguments = dict(given) if isinstance(given, Mapping) else {"_target_": given}
    named = arguments.pop("_target_", None)
    if not isinstance(named, str) and not callable(named):
        raise OptionError(f"{option} must name a class of your own, as in {option}=my.py:MyClass.")
    target = plugins.find(option, named) if isinstance(named, str) else named
    if recipe is not None and recipe.class_digest != class_digest(target):
        message = f"The checkpoint was trained with {recipe.name}, and {option} is another class."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    if isinstance(target, nn.Module) or (role == "stage2" and not inspect.isclass(target)):
        if arguments:
            raise OptionError(f"{option} is already built, so it takes no {', '.join(arguments)}.")
        (recipe or Recipe()).warn_if_unlike(target, target, {})
        return copy_of(target)

    def make(arguments: dict[str, Any]) -> Any:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed + ROLES.index(role))
            present = {key: value for key, value in offered.items() if value is not None}
            part = plugins.call(option, target, arguments, present)
        if isinstance(part, nn.Module):
            remember(part, named if isinstance(named, str) else name_of(target), target, arguments)
        return part

    try:
        return make(arguments) if recipe is None else recipe.build(target, arguments, make)
    except InputError as error:
        if "missing a required argument: 'modulation'" not in str(error):
            raise
        raise InputError(f"{option} needs the modulation, as in modulation=16psk.") from None


def name_of(target: Any) -> str:
    """`file.py:Class` for a class, a function or an object. A notebook has no file to name."""
    named = target if hasattr(target, "__qualname__") else type(target)
    file = getattr(sys.modules.get(named.__module__), "__file__", None)
    if file is None or not named.__qualname__.isidentifier():
        return f"FILE.py:{named.__name__}"
    if "." in named.__module__:
        return f"{named.__module__}.{named.__name__}"
    is_near = Path(file).is_relative_to(Path.cwd())
    return f"{os.path.relpath(file) if is_near else file}:{named.__name__}"


def copy_of(value: Any) -> Any:
    """A copy of a module, so that the user's own keeps its weights, its device and its mode."""
    try:
        return copy.deepcopy(value) if isinstance(value, nn.Module) else value
    except (RuntimeError, TypeError):  # it keeps a tensor from a forward pass, or a handle
        return value


def is_plain(value: Any) -> bool:
    """Whether it is a number, a text, None, or a list or dict of those."""
    if type(value) is dict:
        return all(type(key) is str and is_plain(each) for key, each in value.items())
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    return type(value) in (bool, int, float, str, type(None))


def _names_code(value: Any) -> bool:
    return any(mark in json.dumps(value) for mark in (".py:", "_target_"))


def _as_stored(value: Any) -> Any:
    return json.loads(json.dumps(value))


def _equal(one: Any, other: Any) -> bool:
    return is_plain(one) and is_plain(other) and _as_stored(one) == _as_stored(other)


def _parameters(target: Any, fact: str) -> dict[str, Any]:
    """The `fact` of each argument that builds it. A module that is already built takes none."""
    parameters = {} if isinstance(target, nn.Module) else inspect.signature(target).parameters
    return {name: getattr(parameter, fact) for name, parameter in parameters.items()}


def _attributes(made: Any) -> dict[str, Any]:
    if not isinstance(made, nn.Module):
        return {}
    names = _parameters(type(made), "kind").keys() - _OFFERED
    found = {name: each for name, each in vars(made).items() if name in names and is_plain(each)}
    return _as_stored(found) | ({"layers": depth} if (depth := depth_of(made)) else {})
