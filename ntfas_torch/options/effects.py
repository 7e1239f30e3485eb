"""From the options `direct_db`, `doppler`, `hardware` and `effects` to the effects that are on."""

from collections.abc import Mapping
from typing import Any

from ntfas_torch.checks import one_of
from ntfas_torch.errors import OptionError
from ntfas_torch.model.effects import (
    DirectLink,
    Effect,
    FrequencyOffset,
    Mobility,
    PhaseNoise,
    Quantiser,
    SurfaceError,
)
from ntfas_torch.options.targets import build

IDEAL_HARDWARE: dict[str, Any] = {
    "cfo": 0,
    "ris_states": None,
    "ris_error_deg": 0,
    "ris_error_db": 0,
    "phase_noise_deg": 0,
    "adc_bits": None,
}


def build_effects(direct_db: Any, doppler: Any, hardware: Any, own: Any = ()) -> tuple[Effect, ...]:
    """The effects in the order in which they act. The user's `own` come before the quantiser.

    Those are `Effect`s, or entries with a `_target_`, in a list or by name.
    """
    if not isinstance(hardware, Mapping):
        raise OptionError(f"hardware is a group of options, and cannot be {hardware!r}.")
    for name in hardware:
        one_of("option", f"hardware.{name}", [f"hardware.{each}" for each in IDEAL_HARDWARE])
    given = IDEAL_HARDWARE | {name: size for name, size in hardware.items() if size is not None}
    # Each is built even where it is off, so that a wrong value is never passed over.
    sized = [
        (Mobility(0 if doppler is None else doppler), Mobility(0)),
        (FrequencyOffset(given["cfo"]), FrequencyOffset(0)),
        (SurfaceError(given["ris_error_deg"], given["ris_error_db"]), SurfaceError()),
        (PhaseNoise(given["phase_noise_deg"]), PhaseNoise(0)),
    ]
    return (
        *([] if direct_db is None else [DirectLink(direct_db)]),
        *(effect for effect, off in sized if effect != off),
        *_own_effects(own),
        *([] if given["adc_bits"] is None else [Quantiser(given["adc_bits"])]),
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
