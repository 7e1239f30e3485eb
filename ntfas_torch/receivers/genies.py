"""The two references that are given part of the truth."""

import torch
from torch import Tensor

from ntfas_torch.errors import InputError
from ntfas_torch.linalg import row_gram
from ntfas_torch.model.schedule import Transmission
from ntfas_torch.receivers.base import Receiver
from ntfas_torch.solvers.first_stage import noise_variance
from ntfas_torch.solvers.problem import Batch, Solution
from ntfas_torch.solvers.separation import separate
from ntfas_torch.solvers.updates import Updates, correlate, detect


class DataAidedEstimator(Receiver):
    """The channel estimate with every symbol known: call it as `estimator(received, true_X)`.

    One update of Phi, and stage 2 with the ports weighted by their visits.
    """

    _knows_symbols = True

    def _solve(self, batch: Batch, updates: Updates) -> Solution:
        true_symbols = batch.reference
        if true_symbols.shape[-1] != batch.samples.shape[-1]:
            raise InputError("The data-aided estimate needs all T columns of the true X.")
        correlation = correlate(batch.samples, true_symbols)
        channel = updates.channel(correlation, row_gram(true_symbols))
        fitted = (updates.pool(correlation) * channel.flatten(2).conj()).real.sum((1, 2))
        variance = noise_variance(batch.energy - fitted, batch, channel.shape[1:].numel())
        channels = separate(channel, updates, weighted=True, noise_share=variance / batch.energy)
        return Solution(
            true_symbols,
            channels.ris_to_bs,
            channels.user_to_ris,
            torch.ones_like(channels.converged, dtype=torch.int64),
            channels.converged,
            variance,
        )


def detect_with_perfect_csi(
    protocol: Transmission, received: Tensor, true_ris_to_bs: Tensor, true_user_to_ris: Tensor
) -> Tensor:
    """Least-squares X (F, K, T) from Y (F, I, P, M, T) and the true H and G."""
    adjoint = protocol.mixing(true_ris_to_bs, true_user_to_ris).mT.contiguous().conj_physical()
    return detect(received.flatten(1, 3), adjoint).symbols
