"""From the options to the effects that are on. The schema says which option names which effect."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from ntfas_torch import schema
from ntfas_torch.checks import one_of
from ntfas_torch.errors import OptionError
from ntfas_torch.model.effects import Effect
from ntfas_torch.options.targets import build

IDEAL_HARDWARE: dict[str, Any] = {
    name: option.off for name, option in schema.members("hardware").items()
}


def effects_of(options: Mapping[str, Any]) -> tuple[Effect, ...]:
    """The effects that nested options switch on, in the order of their declarations."""
    hardware = options.get("hardware", {})
    if not isinstance(hardware, Mapping):
        raise OptionError(f"hardware is a group of options, and cannot be {hardware!r}.")
    for name in hardware:
        one_of("option", f"hardware.{name}", [f"hardware.{each}" for each in IDEAL_HARDWARE])
    by_effect: dict[str, list[schema.Option]] = {}
    for option in schema.declared().values():
        if option.effect or option.name == "effects":
            by_effect.setdefault(option.effect or "own", []).append(option)
    effects = []
    for path, declared in by_effect.items():
        if path == "own":
            effects += _own_effects(options.get("effects", ()))
            continue
        sizes = [each.check(schema.value_in(options, each.name)) for each in declared]
        if not all(each.is_off(size) for each, size in zip(declared, sizes, strict=True)):
            effects.append(resolve_name(path)(*sizes))
    return tuple(effects)


def build_effects(direct_db: Any, doppler: Any, hardware: Any, own: Any = ()) -> tuple[Effect, ...]:
    """`effects_of` for options that are given one by one.

    The user's `own` effects are `Effect`s, or entries with a `_target_`, in a list or by name.
    """
    return effects_of(
        {"direct_db": direct_db, "doppler": doppler, "hardware": hardware, "effects": own}
    )


def _own_effects(entries: Any) -> list[Effect]:
    if not isinstance(entries, Mapping):
        entries = dict(enumerate(entries if isinstance(entries, list | tuple) else [entries]))
    effects = []
    for name, entry in entries.items():
        effect = entry if isinstance(entry, Effect) else build(f"effects.{name}", entry)
        if not isinstance(effect, Effect):
            raise OptionError(f"effects.{name} must be a subclass of ntfas_torch.Effect.")
        effects.append(effect)
    return effects
