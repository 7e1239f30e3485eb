"""The baseline for semi-blind receivers: it estimates the channels from pilots alone."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.bals.first_stage import noise_variance
from ntfas_torch.bals.least_squares import LeastSquares, correlate, detect
from ntfas_torch.bals.problem import Batch, Solution
from ntfas_torch.bals.second_stage import channel_unknowns, separate
from ntfas_torch.checks import whole_number
from ntfas_torch.errors import IdentifiabilityError
from ntfas_torch.linalg import energy, inner, inverse, is_readable, real_diagonal, row_gram
from ntfas_torch.model.constellation import Constellation
from ntfas_torch.model.identifiability import check_first_stage
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.system import LARGEST, System
from ntfas_torch.receivers.base import Receiver
from ntfas_torch.solvers.em.modulation_check import warn_of_other_modulation
from ntfas_torch.solvers.misfit import free_adjoint
from ntfas_torch.solvers.turbo.soft_bits import bit_ratios, point_scores


def orthogonal_pilots(users: int, references: int, modulation: Any = "16psk") -> np.ndarray:
    """Orthogonal pilots (K, R) for `simulate(..., pilots=)`: K rows of the R-point Fourier matrix.

    They have the amplitude of the reference symbols that they replace, which is that of the
    modulation's outermost point.
    """
    users = whole_number("users", users, most=LARGEST["users"])
    references = whole_number("references", references, most=LARGEST["references"])
    if references < users:
        raise IdentifiabilityError(
            f"{users} users need {users} columns of orthogonal pilots, and the frame has "
            f"{references}. Set system.references={users} or more."
        )
    constellation = Constellation(modulation)
    cycles = np.outer(np.arange(users), np.arange(references)) % references / references
    return constellation.points[constellation.reference_labels[0]] * np.exp(2j * np.pi * cycles)


class PilotReceiver(Receiver):
    """Estimates the channels from the R reference symbols alone, and then detects the data.

    1. Fit Phi to the pilots. Fit H, G and any direct link to Phi, with each port weighted by how
       often it is read. With orthogonal pilots this reaches the Cramér-Rao bound for R symbols.
    2. Detect X by least squares, and remove the bias towards zero that the channel's error causes.
       If an unstructured estimate of A fits the data better, as it does under a frequency offset, X
       is detected with that estimate.

    Any reference symbols that tell the users apart will work, and `orthogonal_pilots` are the best.
    If those of a frame do not tell them apart, `ok` is false.

    Args:
        schedule: as for `BALSReceiver`, but it is enough to read each port once.
        modulation: if you give it, `estimate.llr` holds log-likelihood ratios that allow for the
            channel's error. The pilots must then have the scale of the constellation.

    Example:
        >>> frames = simulate(System(references=4), 100, snr_db=10, pilots=orthogonal_pilots(4, 4))
        >>> estimate = PilotReceiver(frames.schedule, "16psk")(frames.received, frames.reference)
    """

    _knows_symbols = True

    def __init__(self, schedule: Schedule, modulation: Any = None) -> None:
        super().__init__(schedule)
        self.constellation = None if modulation is None else Constellation(modulation)

    def pilots(self, system: System, modulation: Any) -> np.ndarray:
        """The reference symbols (K, R) that `evaluate` puts into this receiver's frames."""
        return orthogonal_pilots(system.users, system.references, modulation)

    def check_references(self, references: int) -> None:
        """Raise `ValueError` unless R = `references` columns can determine the channels."""
        users = self.schedule.users
        if references >= users:
            return
        try:  # the codes may make up for the missing columns
            check_first_stage(self.schedule, references, known_symbols=True)
        except IdentifiabilityError:
            raise IdentifiabilityError(
                f"{references} column(s) of pilots cannot give the channels of {users} users. Set "
                f"system.references={users} or more, or use a semi-blind receiver, such as fast."
            ) from None

    def workspace(self, system: System) -> int:
        points = 0 if self.constellation is None else len(self.constellation.points)
        return super().workspace(system) + 2 * system.users * system.symbols * points

    def _solve(self, batch: Batch, updates: LeastSquares) -> Solution:
        users, known = batch.reference.shape[1:]
        self.check_references(known)
        # Stage 2 takes fourth powers, so the units of the pilots are kept out of it.
        units = (energy(batch.reference.detach()) / (users * known)).sqrt()[:, None, None]
        pilots, pilot_samples = batch.reference * units.reciprocal(), batch.samples[..., :known]
        sounding = Batch(pilot_samples, energy(pilot_samples), pilots)

        correlation, gram = correlate(pilot_samples, pilots), row_gram(pilots)
        channel = updates.channel(correlation, gram)
        left = sounding.energy - inner(updates.pool(correlation), channel.flatten(2))
        noise_share = None
        if pilot_samples.shape[1:].numel() > channel.shape[1:].numel():
            noise_share = (
                noise_variance(left, sounding, channel.shape[1:].numel()) / sounding.energy
            )
        channels = separate(channel, updates, weighted=True, noise_share=noise_share)

        batch = batch._replace(reference=pilots)
        adjoint = updates.adjoint(channels.composite(updates.phases))
        found = _detected(batch, adjoint, channel_unknowns(updates.schedule))
        if users <= known < batch.samples.shape[-1]:
            free = free_adjoint(correlation, gram, adjoint)
            other = _detected(batch, free, free.shape[1:].numel())
            is_better = (other[-1] < found[-1]) & _is_regular(gram)
            found = tuple(
                torch.where(is_better.view(-1, *[1] * (own.ndim - 1)), theirs, own)
                for own, theirs in zip(found, other, strict=True)
            )
        symbols, variance, noise, _ = found
        symbols, variance = symbols * units, variance * units.square()

        is_determined = _is_regular(updates.code_grams * gram.mT.unsqueeze(1)).all(-1)
        is_determined = is_determined & _is_regular(row_gram(adjoint))
        channels = channels.scaled(units.reciprocal())
        return Solution(
            torch.where(is_determined[:, None, None], symbols, torch.nan),
            channels.ris_to_bs,
            channels.user_to_ris,
            torch.ones_like(channels.converged, dtype=torch.int64),
            channels.converged,
            noise,
            llr=self._likelihood_ratios(symbols, variance, known),
            direct=channels.direct,
        )

    def _likelihood_ratios(self, symbols: Tensor, variance: Tensor, known: int) -> Tensor | None:
        if self.constellation is None:
            return None
        if is_readable(symbols):
            warn_of_other_modulation(self.constellation, symbols[..., known:], variance)
        return bit_ratios(self.constellation, point_scores(self.constellation, symbols, variance))

    def _solve_all_ports(self, batch: Batch, updates: LeastSquares) -> Solution:
        solution = self._solve(batch, updates)
        if self._extension is None:
            return solution
        # The error of H follows from the energy of the pilots, not from that of all symbols.
        extended = self._extension(solution._replace(symbols=batch.reference))
        return extended._replace(symbols=solution.symbols)


def _detected(batch: Batch, adjoint: Tensor, unknowns: int) -> tuple[Tensor, ...]:
    """Detect with an A^H (B, K, I*P*M) whose `unknowns` were fitted to pilots of unit power.

    Each unknown has an error of variance sigma² / R, which adds to the residual of the data.

    Returns:
        X, the variance of its errors (B, K, 1), sigma² (B,), and the residual of the data (B,).
    """
    users, known = batch.reference.shape[1:]
    length = batch.samples.shape[-1]
    fit = detect(batch.samples, adjoint)
    residual = batch.energy - inner(fit.symbols, fit.matched)
    of_pilots = energy(batch.samples[..., :known])
    of_pilots = of_pilots - inner(fit.symbols[..., :known], fit.matched[..., :known])

    unexplained = max(unknowns - users, 0)
    # The channel's error is multiplied by this ratio of the data's energy to the pilots'.
    load = energy(fit.symbols[..., known:]) / (users * known)
    freedom = ((batch.samples.shape[1] - users) * length + unexplained * (load - 1)).clamp_min(1)
    noise = residual.maximum(torch.finfo(residual.dtype).eps * batch.energy) / freedom
    variance = fit.symbol_variance(noise)
    # The error makes each column of A look stronger than it is, and so X weaker.
    share = (1 - variance * unexplained / (users * known)).clamp_min(1 / 4)
    variance = variance * (1 + load[:, None, None] / max(length - known, 1)) / share.square()
    return fit.symbols * share.reciprocal(), variance, noise, residual - of_pilots


@torch.no_grad()
def _is_regular(gram: Tensor) -> Tensor:
    """Whether the rows behind Gram matrices (..., n, n) are independent, beyond rounding."""
    inflation = (real_diagonal(inverse(gram)) * real_diagonal(gram)).abs()
    return (inflation < 1 / (64 * torch.finfo(gram.dtype).eps)).all(-1)
