"""The cases of a run: its options under each value of `sweep` and `sweep_each`."""

import json
import math
from collections.abc import Collection, Mapping
from itertools import product
from typing import Any, NamedTuple

from ntfas_torch import schema
from ntfas_torch.errors import InputError
from ntfas_torch.options.checkpoint_files import checkpoint_columns, checkpoint_files
from ntfas_torch.options.compose import resolved
from ntfas_torch.schema.evaluation import MOST_CASES

PER_RUN = tuple(name for name, option in schema.declared().items() if option.per_run)
"""The options that all cases of a run share. They never become a column."""


class SweepPoint(NamedTuple):
    """One case's values of the swept options, and its whole options."""

    swept: Mapping[str, Any]
    options: Mapping[str, Any]
    varied: str | None = None  # the option of `sweep_each` that it belongs to


def expand(unresolved: dict[str, Any], typed: Collection[str] = ()) -> list[SweepPoint]:
    """Every combination of `sweep`, with each option of `sweep_each` varied alone.

    Options under one key, "a,b", move together. One that the user has `typed` keeps that value.
    Where `checkpoint` stands for several files, each of them has these cases.
    """
    base = resolved(unresolved)
    together, apart = (_axes(name, base.get(name, {}), base) for name in ("sweep", "sweep_each"))
    unvaried = {name: value_of(base, name) for axis in apart for name in axis[0]}
    singles: list[Any] = [(next(iter(row)), unvaried | row) for axis in apart for row in axis]
    varies = {name for axis in (*together, *apart) for name in axis[0]}
    checkpoints = _checkpoint_cases(unresolved, base, varies, typed)
    if math.prod(map(len, together)) * len(checkpoints) * max(len(singles), 1) > MOST_CASES:
        raise InputError(f"sweep has more than {MOST_CASES:,} cases. Split it into several runs.")
    variants = {}
    combinations = product(checkpoints, singles or [(None, {})], *together)
    for (columns, options), (varied, single), *parts in combinations:
        values = {name: value for part in (*parts, single) for name, value in part.items()}
        values = {name: value_of(base, name) if name in typed else values[name] for name in values}
        for name, value in values.items():
            options = _with_value(options, name, value)
        values = columns | values
        variants[json.dumps([varied, values])] = SweepPoint(values, resolved(options), varied)
    return list(variants.values())


def value_of(options: Mapping[str, Any], name: str) -> Any:
    """The option with this dotted name."""
    value: Any = options
    for key in name.split("."):
        if not isinstance(value, Mapping) or key not in value:
            raise InputError(f"There is no option {name} to sweep. See --help.")
        value = value[key]
    return value


def _checkpoint_cases(
    unresolved: dict[str, Any], base: Mapping[str, Any], varies: set[str], typed: Collection[str]
) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """For each file that `checkpoint` stands for, its columns in the table and its options."""
    if not isinstance(base.get("checkpoint"), str) or "checkpoint" in varies - set(typed):
        return [({}, unresolved)]
    files = checkpoint_files(base["checkpoint"])
    with_depth = base["depth"] is None and "depth" not in varies
    cases = []
    for file, columns in zip(files, checkpoint_columns(files, with_depth), strict=True):
        options = dict(unresolved)
        if file != base["checkpoint"]:
            options["checkpoint"] = file.replace("${", r"\${")
        if "depth" in columns:  # the built-in unrolled receivers then run at this depth too
            options["depth"] = columns["depth"]
            if "plot_against" not in typed and base["plot_against"] == ["snr_db"]:
                options["plot_against"] = ["snr_db", "depth"]
        cases.append((columns, options))
    return cases


def _axes(
    option: str, sweep: Mapping[str, Any], base: Mapping[str, Any]
) -> list[list[dict[str, Any]]]:
    axes = []
    for key, values in sweep.items():
        if isinstance(values, dict):  # +sweep.system.users=[4,8] arrives nested
            axes += _axes(option, {f"{key}.{name}": each for name, each in values.items()}, base)
            continue
        names = [name.strip() for name in key.split(",")]
        rows = values if isinstance(values, list) else [values]
        rows = [[row] for row in rows] if len(names) == 1 else rows
        if not rows or any(not isinstance(row, list) or len(row) != len(names) for row in rows):
            raise InputError(
                f"{option} needs a list for {key}, with {len(names)} value(s) in each entry."
            )
        for name in names:
            if name in PER_RUN or isinstance(value_of(base, name), dict):
                raise InputError(f"{option} cannot vary {name}. Use a multirun: -m {name}=a,b.")
        axes.append([schema.normalised(dict(zip(names, row, strict=True))) for row in rows])
    return axes


def _with_value(options: dict[str, Any], name: str, value: Any) -> dict[str, Any]:
    key, _, rest = name.partition(".")
    return options | {key: _with_value(options[key], rest, value) if rest else value}
