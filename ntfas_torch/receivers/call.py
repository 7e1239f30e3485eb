"""Calling a receiver that may be anyone's, and checking what it returns."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex
from ntfas_torch.model.system import System
from ntfas_torch.receivers.bals import BALSReceiver


class Result(NamedTuple):
    """The fields of `Estimate`, of which a user's receiver need give only the first three."""

    symbols: Tensor
    ris_to_bs: Tensor
    user_to_ris: Tensor
    ok: Tensor
    converged: Tensor | None
    iterations: Tensor | None
    llr: Tensor | None


def has_fixed_depth(receiver: Any) -> bool:
    """Whether it runs a set number of layers, so that an unmet stopping rule is no fault."""
    return isinstance(receiver, BALSReceiver) and receiver.first_stage.layers is not None


def call_receiver(
    name: str, receiver: Any, received: Tensor, reference: Tensor, system: System
) -> Result:
    """The receiver's estimate for Y (F, I, P, M, T), with failed frames at zero."""
    ours = type(receiver).__module__.startswith("ntfas_torch.")
    # Copies: the reference is a view of the true X, and Y goes on to the other receivers.
    estimate = receiver(received if ours else received.clone(), reference.clone())
    frames, users, elements = len(received), system.users, system.ris_elements
    arrays = []
    for attribute, shape in (
        ("symbols", (frames, users, system.symbols)),
        ("ris_to_bs", (frames, system.ports, elements)),
        ("user_to_ris", (frames, elements, users)),
    ):
        values = getattr(estimate, attribute, None)
        if values is None or tuple(values.shape) != shape:
            found = "none" if values is None else f"one of shape {tuple(values.shape)}"
            raise InputError(f"{name} must return .{attribute} of shape {shape}, and gave {found}.")
        arrays.append(as_complex(values).to(received))

    def per_frame(attribute: str, dtype: torch.dtype) -> Tensor | None:
        values = getattr(estimate, attribute, None)
        if values is None:
            return None
        return torch.as_tensor(values, device=received.device).to(dtype).expand(frames)

    ok = per_frame("ok", torch.bool)
    if not ours or ok is None:
        finite = torch.stack([values.isfinite().flatten(1).all(1) for values in arrays]).all(0)
        ok = finite if ok is None else ok & finite
        arrays = [torch.where(ok[:, None, None], values, 0) for values in arrays]
    symbols, ris_to_bs, user_to_ris = arrays
    extras = per_frame("converged", torch.bool), per_frame("iterations", torch.int32)
    return Result(symbols, ris_to_bs, user_to_ris, ok, *extras, estimate.llr if ours else None)
