"""Builds a command's options from Python keywords, as Hydra does from a command line."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ntfas_torch import schema
from ntfas_torch.checks import one_of
from ntfas_torch.errors import OptionError
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import System
from ntfas_torch.options.defaults import (
    check_channel_option,
    check_names,
    default_options,
    experiment_of,
    known_channel,
    shipped,
    shipped_names,
)
from ntfas_torch.options.object_option import ObjectOption
from ntfas_torch.options.values import flatten
from ntfas_torch.options.yaml_files import SUFFIXES, read_options

_BY_DOTTED_NAME = ("sweep", "sweep_each")
_LONGEST_RANGE = 100_000


def compose(command: str, /, **keywords: Any) -> tuple[dict[str, Any], frozenset[str]]:
    """The nested options of `conf/<command>.yaml`, and the dotted names of those given.

    Python objects become `ObjectOption`. Interpolations are left for `resolved`, after any sweep.
    """
    options, experiment = default_options(command), keywords.pop("experiment", None)
    if "channel" in options:
        options["channel"] = channel_entry("rayleigh")
    given = _as_options(keywords)
    for layer in (*_experiment_layers(command, experiment), given):
        if "channel" in layer:
            options["channel"] = channel_entry(layer["channel"], options.get("channel"))
        options = _merged(options, {key: each for key, each in layer.items() if key != "channel"})
    check_names(command, options)
    typed = set(flatten(given))
    # A System holds every size, so only those that differ from the defaults count as given.
    if isinstance(system := keywords.get("system"), System):
        typed -= {
            f"system.{key}" for key, size in asdict(system).items() if size == getattr(System, key)
        }
    return schema.normalised(options, command), frozenset(typed)


def resolved(options: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with the values of its interpolations, such as `${checkpoint}`."""
    objects: dict[str, ObjectOption] = {}

    def hide(leaf: Any) -> Any:
        if not isinstance(leaf, ObjectOption):
            return leaf
        objects[key := f"<{leaf.digest} {id(leaf)}>"] = leaf
        return key

    try:
        config = OmegaConf.create(_each_leaf(hide, options))
        plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise OptionError(str(error).splitlines()[0]) from error
    return _each_leaf(lambda leaf: objects.get(leaf, leaf), plain)


def channel_entry(channel: Any, present: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The whole `channel` group, from a model's name, a `Channel`, or a dict of options.

    Options that name no model change the group that is `present`.
    """
    channel = as_option(channel)
    if not isinstance(channel, dict):
        channel = {"_target_" if isinstance(channel, ObjectOption) else "model": channel}
    if "_target_" in channel:
        return channel
    if "path" in channel and "path" not in (present or {}):
        channel.setdefault("model", "file")
    if "model" in channel or present is None:
        model = known_channel(str(channel.pop("model", "rayleigh")))
        present = shipped(f"channel/{model}")
        for option in channel:
            check_channel_option(model, option)
    return _merged(present, channel)


def as_option(value: Any) -> Any:
    """The value in types that YAML can hold. Any other object becomes an `ObjectOption`."""
    if isinstance(value, System):
        return asdict(value)
    if isinstance(value, Constellation):
        value = value.points if value.name == "custom" else value.name
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_option(each) for key, each in value.items()}
    if isinstance(value, range) and value[_LONGEST_RANGE:]:
        raise OptionError(f"{value} is too long to be an option's values. Give fewer.")
    if isinstance(value, list | tuple | range):
        return [as_option(each) for each in value]
    if isinstance(value, os.PathLike | torch.device | complex):
        return str(value)
    return value if isinstance(value, str | int | float | None) else ObjectOption.of(value)


def _as_options(keywords: Mapping[str, Any]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for name, value in keywords.items():
        option = as_option(value)
        if name == "schedule" and isinstance(value, Schedule):
            option = {"path": option}
        if name == "channel" and isinstance(option, str):  # so that channel.NAME can join it
            option = {"_target_" if isinstance(option, ObjectOption) else "model": option}
        if name == "effects" and not isinstance(value, Mapping):
            listed = option if isinstance(option, list) else [option]
            option = {str(index): each for index, each in enumerate(listed)}
        if name in ("catalog", "effects", "metrics") and isinstance(option, dict):
            option = {
                k: {"_target_": v} if isinstance(v, ObjectOption) else v for k, v in option.items()
            }
        if name in _BY_DOTTED_NAME and isinstance(option, dict):
            option = flatten(option)
        *groups, leaf = name.split(".")
        for group in reversed(groups):
            option, leaf = {leaf: option}, group
        given = _merged(given, {leaf: option})
    return given


def _experiment_layers(command: str, experiment: Any, depth: int = 8) -> Iterator[dict[str, Any]]:
    """The options of an experiment's file, after those that its `defaults` name."""
    if experiment is None:
        return
    if str(experiment).lower().endswith(SUFFIXES):
        options, _ = read_options(expand_home(experiment))
    else:
        name = one_of("experiment", experiment, shipped_names("experiment"))
        options = shipped(f"experiment/{experiment_of(command, name)}")
    options.pop("hydra", None)
    for default in options.pop("defaults", []):
        if isinstance(default, dict) and list(default) == ["override /channel"]:
            yield {"channel": default["override /channel"]}
        elif not isinstance(default, str) or not depth:
            raise OptionError(f"{experiment} needs Hydra for {default}. Run it with the command.")
        elif default != "_self_":
            yield from _experiment_layers(command, default.removeprefix("/experiment/"), depth - 1)
    yield options


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for name, value in changes.items():
        old = merged.get(name)
        # A Python object replaces the whole entry, including its arguments.
        if (
            isinstance(old, dict)
            and isinstance(value, dict)
            and not isinstance(value.get("_target_"), ObjectOption)
        ):
            value = _merged(old, value)
        merged[name] = value
    return merged


def _each_leaf(change: Callable[[Any], Any], options: Any) -> Any:
    if isinstance(options, Mapping):
        return {name: _each_leaf(change, each) for name, each in options.items()}
    return (
        [_each_leaf(change, each) for each in options]
        if isinstance(options, list)
        else change(options)
    )
