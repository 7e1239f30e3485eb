"""Corrections that changed results after a release, and which stored runs they touch.

A run's record lists the corrections that its code had. A stored run that lacks one which touches
it still opens, with a warning. It is not resumed, and its frames are not pooled with corrected
ones, unless the correction says that they `may_mix`.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Computation:
    """The scores of one receiver in one case of an evaluation, or else a training run.

    Attributes:
        settings: the options that decided it, by dotted name.
        receiver: its name in the catalog, or None for a training run.
    """

    settings: Mapping[str, Any]
    receiver: str | None = None

    def has(self, *options: str) -> bool:
        """Whether one of these options is switched on."""
        return any(self.settings.get(name) not in (None, 0, "none") for name in options)

    def argument(self, name: str) -> Any:
        """An argument of the receiver's entry in the catalog."""
        return self.settings.get(f"catalog.{self.receiver}.{name}")

    def runs(self, *targets: str) -> bool:
        """Whether the receiver's `_target_` is the package's function or class of such a name."""
        target = str(self.argument("_target_"))
        return target.startswith("ntfas_torch.") and target.rpartition(".")[2] in targets


@dataclass(frozen=True)
class Correction:
    """One change of the results.

    Attributes:
        name: what records call it. It must never change.
        fault: a sentence for the user that says what was wrong before.
        touches: whether it changes the results of a computation.
        may_mix: true if it leaves most frames as they were, so that resuming and pooling only warn.
    """

    name: str
    fault: str
    touches: Callable[[Computation], bool]
    may_mix: bool = False


def _tracks(run: Computation) -> bool:
    """Whether the receiver is `tracking`, or `turbo` on top of it."""
    base = run.argument("base")
    on_tracking = base == "tracking" or (base == "auto" and run.has("doppler", "hardware.cfo"))
    return run.runs("tracking", "TrackingReceiver") or (run.runs("turbo") and on_tracking)


_SURFACE_ERRORS = "hardware.ris_error_deg", "hardware.ris_error_db"

CORRECTIONS = (
    Correction(
        "surface_power",
        "The errors of the surface added received power, and did not enter the rate.",
        lambda run: run.has(*_SURFACE_ERRORS) and not run.runs("Bound"),
    ),
    Correction(
        "hardware_in_rate",
        "The spectral efficiency left out the quantiser and the phase noise.",
        lambda run: (
            run.has("hardware.adc_bits", "hardware.phase_noise_deg")
            and run.has("design")
            and not run.runs("Bound")
        ),
    ),
    Correction(
        "shipped_start",
        "The shipped unrolled receiver lost frames in which users have almost the same channel.",
        lambda run: (
            run.runs("unrolled")
            and run.argument("checkpoint") is None
            and run.argument("init") != "free"
            and run.settings.get("channel") not in ("rayleigh", "jakes")
        ),
        may_mix=True,
    ),
    Correction(
        "tracking_starts",
        "The tracking receiver lost frames that were short, noisy or had dependent rows in X.",
        _tracks,
    ),
    Correction(
        "turbo_extrinsic",
        "In words that failed, the turbo receiver could give a sure bit the wrong sign.",
        lambda run: run.runs("turbo", "TurboReceiver"),
        may_mix=True,
    ),
    Correction(
        "data_aided_dependent_rows",
        "The data-aided estimate lost the rare frames that have dependent rows in X.",
        lambda run: (
            run.runs("DataAided")
            and run.has("doppler", "hardware.cfo", "hardware.phase_noise_deg", *_SURFACE_ERRORS)
        ),
        may_mix=True,
    ),
    Correction(
        "data_aided_short_frames",
        "The data-aided estimate was up to 2 dB too high in frames of fewer than 2K symbols.",
        lambda run: (
            run.runs("DataAided")
            and 1 <= run.settings.get("system.symbols", 0) / run.settings.get("system.users", 1) < 2
        ),
    ),
)
"""To correct a released result, add one entry."""


def missed_corrections(
    applied: Collection[str], computations: Iterable[Computation]
) -> list[Correction]:
    """The corrections that touch one of the computations, and are not among those `applied`."""
    computations = list(computations)
    return [
        correction
        for correction in CORRECTIONS
        if correction.name not in applied and any(map(correction.touches, computations))
    ]


def describe_outdated(folder: Path, missed: Iterable[Correction]) -> str:
    """The start of a message about a run that lacks these corrections."""
    faults = " ".join(correction.fault for correction in missed)
    return f"The run in {folder} was started by a release with a fault that is now fixed. {faults}"
