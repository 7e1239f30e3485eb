"""`system.slots=auto` and `system.blocks=auto`, and the `try:` lines with sizes that work well."""

import logging
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, Protocol

from ntfas_torch import schema
from ntfas_torch.errors import (
    AccuracyWarning,
    IdentifiabilityError,
    InputError,
    OptionError,
    Suggestion,
    with_suggestions,
)
from ntfas_torch.model.channels import Channel, Rayleigh
from ntfas_torch.model.identifiability import check_identifiable
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.sizing import SizingContext, flaws, grown
from ntfas_torch.model.system import System
from ntfas_torch.options.channel_models import typical_links

AUTOMATIC = ("slots", "blocks")

log = logging.getLogger(__name__)


class SizedScenario(Protocol):
    """The part of a `Scenario` by which its sizes are judged."""

    @property
    def system(self) -> System: ...
    @property
    def schedule(self) -> Schedule: ...
    @property
    def conditions(self) -> SizingContext | None: ...
    @property
    def settings(self) -> Mapping[str, Any]: ...


def checked_system(sizes: Mapping[str, Any], channel: Channel, direct_link: bool) -> System:
    """The system, with 1 for each size that is `auto`. An error suggests sizes that work."""
    try:
        return System(**_numbers(sizes))
    except OptionError:
        raise
    except InputError as error:
        fix = size_overrides({}, sizes, channel, direct_link)
        raise InputError(with_suggestions(str(error), [Suggestion(fix)] if fix else [])) from None


def automatic_sizes(sizes: Mapping[str, Any]) -> list[str]:
    """The names of the sizes that are `auto`."""
    names = [name for name, size in sizes.items() if isinstance(size, str) and size == "auto"]
    for name in names:
        schema.check(f"system.{name}", "auto")
    return names


def choose_sizes(system: System, names: Collection[str], conditions: SizingContext) -> System:
    """`system` with the named sizes as small as works well, or else as good as they can be."""
    if not names:
        return system
    system, _ = grown(_lowest(system, names, conditions), conditions, names)
    chosen = " ".join(f"system.{name}={getattr(system, name)}" for name in names)
    log.info(f"Chose {chosen} for {_described(system)}.")
    return system


def size_overrides(
    fixed: Mapping[str, int],
    given: Mapping[str, Any],
    channel: Channel | None = None,
    direct_link: bool = False,
) -> dict[str, Any]:
    """The `system.*` options to add so that the system works well.

    The result is empty if it already works well, or if no sizes would make it do so.

    Args:
        fixed: the sizes that a file sets, by the names of `System`.
        given: those that the user has set, which may be "auto".
        channel: with those sizes. By default Rayleigh fading.
    """
    asked = {**asdict(System()), **_numbers(given)}
    sizes = {**asked, **fixed}
    sizes["rf_chains"] = min(sizes["rf_chains"], sizes["ports"])
    if sizes["references"] > sizes["symbols"]:  # keeps the data symbols that were asked for
        sizes["symbols"] += sizes["references"]
    automatic, channel = automatic_sizes(given), channel or Rayleigh()
    try:
        system = System(**sizes)
        conditions = SizingContext(
            *typical_links(channel, system), channel.port_covariance(system), direct_link
        )
        if automatic:
            system, _ = grown(_lowest(system, automatic, conditions), conditions, automatic)
            asked |= {name: getattr(system, name) for name in automatic}
        working = (
            _working_system(system, conditions)
            if flaws(conditions.design(system), conditions)
            else system
        )
    except InputError:
        return {}
    asked |= {name: size for name, size in fixed.items() if name not in given}
    return {} if working is None else _changes(asked, working)


def working_sizes(scenario: SizedScenario) -> list[Suggestion]:
    """Options under which this scenario runs well: first as numbers, then with `auto`."""
    conditions, asked = scenario.conditions, asdict(scenario.system)
    working = None if conditions is None else _working_system(scenario.system, conditions)
    if working is None:
        return []
    options = _changes(asked, working)
    if scenario.settings.get("schedule.path") is not None:  # the file fixes the sizes
        options = {"schedule.path": None, **_changes(asdict(System()), working), **options}
    if not options:
        return []
    automatic = options | {f"system.{name}": "auto" for name in AUTOMATIC}
    return [
        Suggestion(options, _described(working)),
        Suggestion(automatic, "the smallest sizes that work well, also in each case of a sweep"),
    ]


def warn_if_poor(scenario: SizedScenario, uses_stage2: bool = True) -> None:
    """Warn of a system that is identifiable, but on which receivers will be inaccurate.

    Args:
        uses_stage2: whether any receiver uses the built-in stage 2, which needs many slots.
    """
    found = scenario.conditions and flaws(scenario.schedule, scenario.conditions, uses_stage2)
    if not found:
        return
    try:
        check_identifiable(scenario.schedule, scenario.system.symbols, second_stage=uses_stage2)
    except IdentifiabilityError:  # each receiver that is affected reports that itself
        return
    message = " ".join(["This system is identifiable, but will be slow and poor.", *found.values()])
    fix = f" Raise {' and '.join(f'system.{name}' for name in found)}."
    # The suggested sizes have a slot for each element, which only the built-in stage 2 needs.
    has_enough_slots = scenario.system.slots >= scenario.system.ris_elements
    sizes = working_sizes(scenario) if uses_stage2 or has_enough_slots else []
    warnings.warn(with_suggestions(message + fix, sizes), AccuracyWarning, stacklevel=2)


def _numbers(sizes: Mapping[str, Any]) -> dict[str, Any]:
    return {**sizes, **dict.fromkeys(automatic_sizes(sizes), 1)}


def _lowest(system: System, names: Collection[str], conditions: SizingContext) -> System:
    lowest = {"slots": system.ris_elements + conditions.direct_link, "blocks": 1}
    return replace(system, **{name: lowest[name] for name in names})


def _working_system(system: System, conditions: SizingContext) -> System | None:
    """The nearest system that works well and has the same hardware and users."""
    working, is_well = grown(system, conditions, ("symbols", *AUTOMATIC))
    longer = System.symbols * system.references
    if not is_well and system.symbols < longer:  # more data symbols need fewer blocks
        with suppress(InputError):
            return _working_system(replace(system, symbols=longer), conditions)
    return working if is_well else None


def _changes(asked: Mapping[str, Any], system: System) -> dict[str, Any]:
    return {f"system.{name}": size for name, size in asdict(system).items() if size != asked[name]}


def _described(system: System) -> str:
    length = system.blocks * system.slots * system.symbols
    return (
        f"K={system.users}, N={system.ports}, M={system.rf_chains}, Nr={system.ris_elements}: a "
        f"frame takes {length:,} channel uses"
    )
