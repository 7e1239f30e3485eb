"""`call_receiver` of earlier releases, which returned a named tuple in place of an `Estimate`."""

from typing import Any, NamedTuple

from torch import Tensor

import ntfas_torch
from ntfas_torch.model.system import System
from ntfas_torch.receivers.call import run_receiver

BUILT_IN = tuple(
    getattr(ntfas_torch, f"{name}Receiver")
    for name in ("BALS", "Pilot", "Refined", "Tracking", "Trilinear", "Turbo")
)


class Result(NamedTuple):
    """The fields of `Estimate`, of which a user's receiver need give only the first three."""

    symbols: Tensor
    ris_to_bs: Tensor
    user_to_ris: Tensor
    ok: Tensor
    converged: Tensor | None
    iterations: Tensor | None
    llr: Tensor | None
    direct: Tensor | None = None
    cfo: Tensor | None = None
    bits: Tensor | None = None
    decoded: Tensor | None = None


def call_receiver(
    name: str, receiver: Any, received: Tensor, reference: Tensor, system: System
) -> Result:
    """The receiver's estimate for Y (F, I, P, M, T), with failed frames at zero."""
    estimate = run_receiver(name, receiver, received, reference, system)
    return Result(*(getattr(estimate, field) for field in Result._fields))
