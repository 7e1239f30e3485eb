"""Suggesting options when the misfit points to an effect that the receiver does not model."""

import logging
import math
from itertools import count
from pathlib import Path

import numpy as np
from torch import Tensor

from ntfas_torch.errors import IdentifiabilityError, Suggestion, with_suggestions
from ntfas_torch.io.atomic import expand_home
from ntfas_torch.linalg import squared_magnitude
from ntfas_torch.model.constellation import NAMES, Constellation
from ntfas_torch.model.identifiability import check_identifiable
from ntfas_torch.model.schedule import Schedule

log = logging.getLogger(__name__)


def suggest_models(
    results: dict[str, Tensor],
    reference: np.ndarray,
    schedule: Schedule,
    constellation: Constellation | None,
    output: str,
    receiver: str,
) -> None:
    """Warn, with a `try:` line, if most frames that do not fit point to one cause."""
    half = results["is_misfit"].sum() / 2
    drifts, direct = results["points_to_drift"].sum() > half, results["points_to_direct_link"].sum()
    # A large offset hides a direct link in most frames.
    has_direct = not schedule.direct_link and direct > (0 if drifts else half)
    options: dict[str, object] = {}
    causes = []
    if drifts:
        causes.append("a frequency offset or moving users")
        options["catalog.turbo.base" if receiver == "turbo" else "receiver"] = "tracking"
        if constellation is None:
            options["modulation"] = _likeliest_modulation(results, reference).name
    if has_direct and _allows_direct_link(schedule):
        causes.append("a direct link")
        options["direct_link"] = True
    elif has_direct and not drifts:
        log.warning(
            "The misfit points to a direct link, which this Theta cannot separate from the RIS. "
            "Record with a Theta in which no combination of the columns is constant over the slots."
        )
    if options:
        note = "check the modulation" if "modulation" in options else ""
        suggestion = Suggestion(options | {"output": _free_name(Path(output))}, note)
        log.warning(
            with_suggestions(f"The misfit points to {', and '.join(causes)}.", [suggestion])
        )


def distance_to_points(reference: np.ndarray, constellation: Constellation) -> float:
    """The median distance from a known symbol to its nearest point."""
    known = np.unique(reference[np.isfinite(reference)])[:10_000]
    distances = np.abs(known[:, None] - constellation.points).min(1)
    return float(np.median(distances)) if len(known) else 0.0


def _likeliest_modulation(results: dict[str, Tensor], reference: np.ndarray) -> Constellation:
    """The common modulation that contains the reference and explains the symbols best."""
    symbols = results["symbols"][results["ok"]][:64]
    scores = {}
    common = list(map(Constellation, NAMES))
    for candidate in [c for c in common if distance_to_points(reference, c) < 1e-3] or common:
        nearest = candidate.modulate(candidate.decide(symbols), symbols.dtype)
        error = squared_magnitude(symbols - nearest).mean(-1).median().clamp_min(1e-12)
        # The log-likelihood of a symbol, with the noise variance that suits this candidate.
        scores[candidate] = -float(error.log()) - math.log(len(candidate.points))
    return max(scores, key=scores.__getitem__)


def _allows_direct_link(schedule: Schedule) -> bool:
    try:
        check_identifiable(schedule.replace(direct_link=True), schedule.symbols)
    except IdentifiabilityError:
        return False
    return True


def _free_name(output: Path) -> Path:
    """A file name for the next run, which would refuse to overwrite this run's `output`."""
    names = (output.with_stem(f"{output.stem}_{number}") for number in count(2))
    return next(name for name in names if not expand_home(name).exists())
