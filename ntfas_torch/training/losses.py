"""The errors of each frame, and the loss. It is a logarithm, so that all SNRs count equally."""

import torch
from torch import Tensor

from ntfas_torch.linalg import energy
from ntfas_torch.metrics.scores import nmse
from ntfas_torch.model.frames import Truth
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.training.examples import Examples

LOSSES = ("supervised", "self_supervised")
_FLOOR = 1e-10
"""Errors below -100 dB come from rounding, so their gradient is of no use."""


def supervised_errors(estimate: Estimate, truth: Truth | Examples) -> Tensor:
    """(F, terms): the NMSE of the cascade and of the symbols, and the error of D, where known."""
    pairs = (estimate.cascade, truth.cascade), (estimate.symbols, truth.symbols)
    errors = [nmse(found, true) for found, true in pairs if true is not None]
    if estimate.direct is not None and truth.direct is not None and truth.cascade is not None:
        # Relative to the whole channel, since D alone may be close to zero.
        whole = energy(truth.cascade) + energy(truth.direct)
        errors.append(energy(estimate.direct - truth.direct) / whole)
    return torch.stack(errors, -1)


def misfit(estimate: Estimate, received: Tensor, schedule: Schedule) -> Tensor:
    """(F, 1): |Y - A X|² / |Y|², with A from the estimated H, G and D. It needs no truth."""
    samples = received.flatten(1, 3)
    pairs = torch.view_as_real(samples).flatten(1)
    # In double precision, so that no scale of Y is too small to square.
    scale = torch.linalg.vector_norm(pairs, dim=1, dtype=torch.float64).reciprocal().to(pairs)
    scale = scale[:, None, None]
    mixing = schedule.mixing(estimate.ris_to_bs, estimate.user_to_ris, estimate.direct)
    return energy(samples * scale - (mixing * scale) @ estimate.symbols).unsqueeze(-1)


def beyond_misfit(estimate: Estimate, schedule: Schedule) -> str | None:
    """Why `misfit` would misjudge this estimate, if it would."""
    if estimate.cfo is not None:
        return "it estimates a frequency offset, so its channel changes within the frame"
    if schedule.direct_link and estimate.direct is None:
        return "the schedule has a direct link, and it returns no .direct"
    return None


def logarithms(errors: Tensor) -> Tensor:
    """The logarithms of errors, which stay finite where an error is zero."""
    return (errors + _FLOOR).log()


def log_loss(errors: Tensor, group: int) -> Tensor:
    """The mean logarithm of the errors (F, terms), averaged first over frames of equal SNR.

    Curves show the mean error, which a few slow frames dominate. A logarithm for each frame
    would train for the median instead.
    """
    return logarithms(errors.unflatten(0, (-1, group)).mean(1)).sum(-1).mean()
