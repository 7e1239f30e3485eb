"""Calling a built-in or a user's receiver, and checking what it returns."""

from dataclasses import MISSING, fields
from typing import Any

import torch
from torch import Tensor

from ntfas_torch.bals.depth_check import depth_check
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex
from ntfas_torch.model.system import System
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.receivers.facts import is_built_in


def run_receiver(
    name: str, receiver: Any, received: Tensor, reference: Tensor, system: System
) -> Estimate:
    """The receiver's estimate for Y (F, I, P, M, T), with failed frames at zero.

    `iterations` and `converged` are None where a user's receiver does not give them.
    """
    # Copies, because the reference is a view of the true X, and Y goes on to the other receivers.
    is_trusted = is_built_in(receiver)
    with depth_check(received.device.type != "meta"):
        result = receiver(received if is_trusted else received.clone(), reference.clone())
    if is_trusted and result.ris_to_bs.shape[1:] == (system.ports, system.ris_elements):
        return result
    given = _checked_fields(name, result, received, system)
    absent: dict[str, Any] = {"iterations": None, "converged": None}
    return Estimate(**absent | _with_failed_frames_at_zero(given))


def _checked_fields(name: str, result: Any, received: Tensor, system: System) -> dict[str, Tensor]:
    """The fields of `Estimate` that a user's result has, as tensors that match Y."""
    frames = len(received)
    sizes = {"K": system.users, "T": system.symbols, "N": system.ports, "Nr": system.ris_elements}
    dtypes = {complex: received.dtype, float: received.dtype.to_real()}
    found = {"ok": received.new_ones(frames, dtype=torch.bool)}
    for field in fields(Estimate):
        kind, axes = field.metadata["kind"], field.metadata["axes"]
        given, shape = getattr(result, field.name, None), (frames, *map(sizes.get, axes, axes))
        values = _tensor(given, received, dtypes.get(kind, kind))
        if values is not None and not axes and values.numel() == 1:
            values = values.reshape(1).expand(frames)
        if values is not None and _fits(values, shape):
            found[field.name] = values
        # The optional fields have common names, which a user's result may use for other things.
        elif field.default is MISSING and (axes or given is not None):
            raise InputError(
                f"{name} must return .{field.name} of shape {shape}, and gave "
                f"{_described(result, field.name)}."
            )
    return found


def _with_failed_frames_at_zero(found: dict[str, Tensor]) -> dict[str, Tensor]:
    """A frame also counts as failed where one of its arrays is not finite."""
    ok, arrays = found["ok"], {name: each for name, each in found.items() if each.ndim > 1}
    for name, values in arrays.items():
        # An infinite likelihood ratio is valid: it means that the bit is certain.
        ok = ok & (~values.isnan() if name == "llr" else values.isfinite()).flatten(1).all(1)
    for name, values in arrays.items():
        kept = ok.view(-1, *[1] * (values.ndim - 1))
        arrays[name] = torch.where(kept, values.nan_to_num() if name == "llr" else values, False)
    return found | arrays | {"ok": ok}


def _tensor(values: Any, like: Tensor, dtype: torch.dtype) -> Tensor | None:
    try:
        tensor = as_complex(values)
    except (TypeError, ValueError, RuntimeError):
        return None
    return (tensor if dtype.is_complex else tensor.real).to(like.device, dtype)


def _fits(values: Tensor, shape: tuple[Any, ...]) -> bool:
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
