"""Calling a receiver that may be anyone's, and checking what it returns."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.first_stage import FirstStage
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex
from ntfas_torch.model.system import System
from ntfas_torch.receivers.bals import BALSReceiver
from ntfas_torch.receivers.pilots import PilotReceiver
from ntfas_torch.receivers.refined import RefinedReceiver
from ntfas_torch.receivers.tracking import TrackingReceiver
from ntfas_torch.receivers.trilinear import TrilinearReceiver
from ntfas_torch.receivers.turbo import TurboReceiver

BUILT_IN = (
    BALSReceiver,
    PilotReceiver,
    RefinedReceiver,
    TrackingReceiver,
    TrilinearReceiver,
    TurboReceiver,
)
"""These exact types leave Y as it is and zero their failed frames. A subclass may do neither."""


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


def has_fixed_depth(receiver: Any) -> bool:
    """Whether it runs a set number of layers, so that an unmet stopping rule is no fault."""
    parts = receiver.modules() if isinstance(receiver, torch.nn.Module) else ()
    return any(isinstance(part, FirstStage) and part.layers is not None for part in parts)


def call_receiver(
    name: str, receiver: Any, received: Tensor, reference: Tensor, system: System
) -> Result:
    """The receiver's estimate for Y (F, I, P, M, T), with failed frames at zero."""
    ours = type(receiver) in BUILT_IN
    # Copies: the reference is a view of the true X, and Y goes on to the other receivers.
    estimate = receiver(received if ours else received.clone(), reference.clone())
    if ours:
        return Result(*(getattr(estimate, field) for field in Result._fields))

    frames, users, elements = len(received), system.users, system.ris_elements
    complex_, real = received.dtype, received.dtype.to_real()
    expected: dict[str, tuple[torch.dtype, tuple[int | str, ...]]] = {
        "symbols": (complex_, (users, system.symbols)),
        "ris_to_bs": (complex_, (system.ports, elements)),
        "user_to_ris": (complex_, (elements, users)),
        "ok": (torch.bool, ()),
        "converged": (torch.bool, ()),
        "iterations": (torch.int32, ()),
        "llr": (real, (users, system.symbols, "bits")),
        "direct": (complex_, (system.ports, users)),
        "cfo": (real, (users,)),
        "bits": (torch.int64, (users, "bits")),
        "decoded": (torch.bool, (users, "words")),
    }
    fields: dict[str, Any] = {}
    for index, (field, (dtype, sizes)) in enumerate(expected.items()):
        values, shape = _tensor(getattr(estimate, field, None), received, dtype), (frames, *sizes)
        if values is not None and not sizes and values.numel() == 1:
            values = values.reshape(1).expand(frames)
        if values is not None and _fits(values, shape):
            fields[field] = values
        # The later fields are common names, which a user's result may have for other things.
        elif index < 3 or (index < 6 and getattr(estimate, field, None) is not None):
            raise InputError(
                f"{name} must return .{field} of shape {shape}, and gave "
                f"{_described(estimate, field)}."
            )

    numbers = {key: each for key, each in fields.items() if each.dtype in (complex_, real)}
    ok = fields.get("ok", received.new_ones(frames, dtype=torch.bool))
    for field, values in numbers.items():
        # An infinite likelihood ratio is only a very sure one.
        ok = ok & (~values.isnan() if field == "llr" else values.isfinite()).flatten(1).all(1)
    for field in fields.keys() & {*numbers, "bits", "decoded"}:
        kept = ok.view(-1, *[1] * (fields[field].ndim - 1))
        fields[field] = torch.where(
            kept, fields[field].nan_to_num() if field == "llr" else fields[field], False
        )
    return Result(**{**dict.fromkeys(Result._fields), **fields, "ok": ok})


def _tensor(values: Any, like: Tensor, dtype: torch.dtype) -> Tensor | None:
    try:
        tensor = as_complex(values)
    except (TypeError, ValueError, RuntimeError):
        return None
    return (tensor if dtype.is_complex else tensor.real).to(like.device, dtype)


def _fits(values: Tensor, shape: tuple[int | str, ...]) -> bool:
    pairs = zip(values.shape, shape, strict=False)
    return values.ndim == len(shape) and all(isinstance(b, str) or a == b for a, b in pairs)


def _described(estimate: Any, field: str) -> str:
    values = getattr(estimate, field, None)
    if values is None:
        return (
            f"none: it returned a {type(estimate).__name__}. Return an Estimate, or any object "
            "with the attributes symbols, ris_to_bs and user_to_ris"
        )
    if hasattr(values, "shape"):
        return f"one of shape {tuple(values.shape)}"
    return f"a {type(values).__name__}"
