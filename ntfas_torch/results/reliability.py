"""What the record of a run tells about the limits of its confidence intervals."""

import re
from functools import lru_cache
from typing import Any

from ntfas_torch.metrics.tails import ReferenceDecision
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.options import values
from ntfas_torch.results.record import CaseRecord

_DRAWN_ONCE = ("hardware.ris_error_deg", "hardware.ris_error_db")
_DECIDING_IN_EARLIER_RELEASES = re.compile(r"ntfas_torch\..*(refined|tracking|turbo)", re.I)


def drawn_once(case: CaseRecord) -> list[str]:
    """The options under which all frames share one random draw, which no interval covers."""
    names = [name for name in _DRAWN_ONCE if case.settings.get(name)]
    return names + ["site_seed"] * (case.settings.get("site_seed") is not None)


def reference_decision(case: CaseRecord, receiver: str) -> ReferenceDecision | None:
    """How the receiver decides on each user's rotation, or None if it makes no such decision."""
    if "decides_rotation" in case:
        decides = receiver in case["decides_rotation"]
    else:
        target = str(case.settings.get(f"catalog.{receiver}._target_"))
        decides = _DECIDING_IN_EARLIER_RELEASES.match(target) is not None
    if not decides:
        return None
    modulation = case.settings["modulation"]
    own_references = case.settings.get(f"catalog.{receiver}.frame_references")
    return ReferenceDecision(
        _constellation(tuple(modulation) if isinstance(modulation, list) else modulation),
        own_references or case.settings["system.references"],
    )


@lru_cache(maxsize=16)
def _constellation(modulation: Any) -> Constellation:
    typed = list(modulation) if isinstance(modulation, tuple) else modulation
    return Constellation(values.modulation(typed))
