"""`fit_statistics` of earlier releases: the figures of `check_fit`, for a given matrix A."""

from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.second_stage import channel_unknowns
from ntfas_torch.metrics.fit_report import fit_figures
from ntfas_torch.model.schedule import Schedule


class Statistics(NamedTuple):
    """The figures (F,) of `FitReport`."""

    residual: Tensor
    snr_db: Tensor
    misfit: Tensor
    colour: Tensor


def fit_statistics(
    samples: Tensor, mixing: Tensor, symbols: Tensor, schedule: Schedule
) -> Statistics:
    """The figures for Y (F, J, T) and an estimate of A (F, J, K) and X (F, K, T)."""
    unknowns = channel_unknowns(schedule, direct_link=False)
    mixing, symbols = mixing.to(torch.cdouble), symbols.to(torch.cdouble)
    return Statistics(*fit_figures(samples, mixing, symbols, unknowns)[0])
