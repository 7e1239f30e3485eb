"""The warning that a fixed number of layers was too few for some frames."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.problem import Factors
from ntfas_torch.bals.restarts import leaves_a_signal
from ntfas_torch.errors import AccuracyWarning
from ntfas_torch.linalg import is_readable

_CLEAR_SHARE = 0.15
"""One direction must hold about this share of the residual's energy, beyond what noise gives it."""
_is_wanted: ContextVar[bool | None] = ContextVar("depth_check", default=None)


@contextmanager
def depth_check(wanted: bool) -> Iterator[None]:
    """Turn the check on or off, unless an enclosing block has already done so.

    By default it runs on the CPU only, because reading its answer makes the host wait for a GPU.
    """
    outer = _is_wanted.get()
    token = _is_wanted.set(wanted if outer is None else outer)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def warn_if_too_shallow(
    samples: Tensor, updates: LeastSquares, factors: Factors, layers: int
) -> None:
    """Warn if a frame was still converging, and Y - A X holds clearly more than white noise."""
    wanted = _is_wanted.get()
    if not (is_readable(samples) if wanted is None else wanted) or factors.converged.all():
        return
    with torch.no_grad():
        adjoint = updates.adjoint(factors.channel)
        is_unfinished = leaves_a_signal(samples, adjoint, factors.symbols, _CLEAR_SHARE)
    if (is_unfinished & ~factors.converged).any():
        warnings.warn(
            f"A receiver with layers={layers} stopped while some frames still had clearly more "
            "than noise in their residual, so its errors are larger than they need be. Give it "
            "more layers, train it on this kind of channel and SNR, or compare it with fast, "
            "which iterates until each frame has converged.",
            AccuracyWarning,
            stacklevel=1,
        )
