"""Losses per frame. Each is a logarithm, so that all SNRs count alike."""

import torch
from torch import Tensor

from ntfas_torch.analysis.metrics import nmse
from ntfas_torch.linalg import energy
from ntfas_torch.model.frames import Truth
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.estimate import Estimate

LOSSES = ("supervised", "self_supervised")
_FLOOR = 1e-10
"""Errors below -100 dB are rounding, whose gradient is noise."""


def supervised_errors(estimate: Estimate, truth: Truth) -> Tensor:
    """(F, 2): the NMSE of the cascade and of the symbols."""
    return torch.stack(
        [nmse(estimate.cascade, truth.cascade), nmse(estimate.symbols, truth.symbols)], -1
    )


def misfit(estimate: Estimate, received: Tensor, schedule: Schedule) -> Tensor:
    """(F, 1): |Y - A X|² / |Y|², with A from the estimated H and G. It needs no truth."""
    samples = received.flatten(1, 3)
    fit = schedule.mixing(estimate.ris_to_bs, estimate.user_to_ris) @ estimate.symbols
    return (energy(samples - fit) / energy(samples)).unsqueeze(-1)


def log_loss(errors: Tensor, group: int) -> Tensor:
    """The mean logarithm of the errors (F, terms), averaged first over frames of equal SNR.

    Curves show the mean error, which a few slow frames dominate. A logarithm for each frame
    would train for the median instead.
    """
    return (errors.unflatten(0, (-1, group)).mean(1) + _FLOOR).log().sum(-1).mean()
