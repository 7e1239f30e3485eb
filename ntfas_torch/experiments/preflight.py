"""What a user has to know before the run: options that do nothing, and models that do not hold."""

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence

from ntfas_torch import schema
from ntfas_torch.experiments.case import Case
from ntfas_torch.experiments.sweep_points import SweepPoint
from ntfas_torch.link.rate import rate_leaves_out

log = logging.getLogger(__name__)


def warn_of_unused(
    variants: Sequence[SweepPoint], cases: Sequence[Case], typed: Collection[str]
) -> None:
    """Warn of options that have no effect. A curve over one is flat, and looks like a result."""
    swept = {name for point in variants for name in point.swept}
    for name in sorted({*typed, *swept}):
        causes = {_why_unused(name, *pair, typed) for pair in zip(variants, cases, strict=True)}
        if None not in causes and not name.endswith(".label"):
            log.warning(f"{name} has no effect on this run: {min(map(str, causes))}.")


def tell_of_models(cases: Sequence[Case]) -> None:
    """Name the receivers and bounds whose model lacks an effect that is on."""
    ignoring: dict[str, dict[str, None]] = defaultdict(dict)
    for case in cases:
        for name, configured in case.methods.items():
            for effect in configured.ignores(case.scenario.effects):
                ignoring[effect][name] = None
    for effect, names in ignoring.items():
        log.warning(f"The model of {', '.join(names)} does not hold under {effect}.")
    for effect in dict.fromkeys(effect for case in cases for effect in case.unrated_effects):
        log.warning(rate_leaves_out(effect))
    for case in cases:
        bounds = [name for name, each in case.methods.items() if each.method.is_bound]
        for bound in bounds if case.beyond_bounds else ():
            log.info(
                f"{bound} takes H as unknown, so it does not apply to "
                f"{' and '.join(case.beyond_bounds)}, which knows H and can lie below it."
            )


def warn_of_long_frames(cases: Sequence[Case]) -> None:
    """Name the methods whose frame does not fit into the coherence interval."""
    too_long: dict[tuple[float, float], dict[str, None]] = defaultdict(dict)
    for case in cases:
        if (coherence := case.metrics.targets.coherence) is not None:
            for name, configured in case.methods.items():
                if (overhead := case.overhead(configured)) > coherence:
                    too_long[overhead, coherence][name] = None
    for (overhead, coherence), names in too_long.items():
        log.warning(
            f"The frame of {', '.join(names)} takes {overhead:.10g} channel uses, which is longer "
            f"than coherence={coherence:.10g}, so its net spectral efficiency is 0. To shorten "
            "the frame, lower system.symbols."
        )


def _why_unused(name: str, point: SweepPoint, case: Case, typed: Collection[str]) -> str | None:
    group, _, rest = name.partition(".")
    options = point.options
    is_of_checkpoints = options["checkpoint"] and "depth" not in {*typed, *options["sweep"]}
    if group == "catalog" and rest and (entry := rest.partition(".")[0]) not in case.methods:
        # The untrained network follows the options of the trained one.
        if not (entry == "unrolled" and "unrolled_untrained" in case.methods):
            return f"{entry} is not among the receivers"
    elif group == "depth" and options["depth"] is not None and not is_of_checkpoints:
        in_use = [each for key, each in case.settings.items() if key.startswith("catalog.")]
        if options["depth"] not in in_use:
            return "it sets the layers of unrolled, which is not among the receivers"
    return schema.why_unused(name, {**options, "snr_db": case.snr_db})
