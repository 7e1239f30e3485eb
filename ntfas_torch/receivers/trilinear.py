"""The competing receiver: trilinear alternating least squares over H, G and X."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ntfas_torch.checks import real_number, whole_number
from ntfas_torch.linalg import inner, row_gram
from ntfas_torch.model.slot_schedule import SlotSchedule
from ntfas_torch.receivers.batch import Batch, Solution, checked_input, solve_frames
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.solvers.cache import fits_cache
from ntfas_torch.solvers.extension import PortExtension
from ntfas_torch.solvers.first_stage import (
    MAX_ITERATIONS,
    TOLERANCE,
    noise_in_symbols,
    noise_variance,
)
from ntfas_torch.solvers.loop import has_settled, iterate, still_to_come
from ntfas_torch.solvers.reference import reference_gain
from ntfas_torch.solvers.restarts import (
    RESTARTS,
    best_of_attempts,
    misses_a_user,
    restarts_within,
)
from ntfas_torch.solvers.starts import seeded_normal
from ntfas_torch.solvers.trilinear_updates import TrilinearUpdates
from ntfas_torch.solvers.updates import correlate, detect

_SUSPICIOUS_DEVIATIONS = 4.0


class _Data(NamedTuple):
    samples: Tensor
    energy: Tensor


class _State(NamedTuple):
    ris_to_bs: Tensor
    user_to_ris: Tensor
    symbols: Tensor
    adjoint: Tensor
    residual: Tensor
    change: Tensor
    correlation: Tensor  # the latest `correlate(Y, X)`


class TrilinearReceiver(nn.Module):
    """Alternates H, G and X in Y[j] = S_j H diag(Theta[j]) G diag(C[j]) X, from a random start.

    It stops, restarts, scales by the reference and extends to unsounded ports as `BALSReceiver`
    does. Three factors also have local minima in H and G, which are a further cause to restart.
    """

    def __init__(
        self,
        schedule: SlotSchedule,
        *,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
        restarts: int = RESTARTS,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.schedule = schedule
        self.tolerance = real_number("tolerance", tolerance, least=0)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.restarts = whole_number("restarts", restarts, least=0)
        self.seed = whole_number("seed", seed, least=0)
        self._extension = None
        if schedule.port_covariance is not None:
            self._extension = PortExtension(
                schedule.port_covariance,
                schedule.sounded_ports,
                schedule.phases / np.sqrt(len(schedule.phases)),
                schedule.incidence.sum(1),
            )

    def forward(self, received: Any, reference: Any) -> Estimate:
        """Y (..., blocks, slots, M, T) and the known first columns of X (..., K, R)."""
        users = self.schedule.codes.shape[1]
        received, reference = checked_input(received, reference, self.schedule.frame_shape, users)
        updates = TrilinearUpdates(self.schedule, received)
        return solve_frames(lambda batch: self._solve(batch, updates), received, reference)

    def start(self, like: Tensor, symbols: int, attempt: int = 0) -> tuple[Tensor, Tensor]:
        """The first G (Nr, K) and X (K, T), shared by all frames."""
        _, elements, users = self.schedule.weights.shape
        values = seeded_normal(self.seed + attempt, like, users, symbols + elements)
        return values[:, symbols:].mT, values[:, :symbols]

    def _solve(self, batch: Batch, updates: TrilinearUpdates) -> Solution:
        data = _Data(batch.samples, batch.energy)
        users, symbols = updates.users, batch.samples.shape[-1]
        unknowns = updates.elements * (len(self.schedule.sounded_ports) + users - 1) - users

        def is_stuck(data: _Data, state: _State) -> Tensor:
            missed = misses_a_user(data.samples, state.adjoint, state.symbols, self.tolerance)
            return missed | _is_in_a_local_minimum(data, state, unknowns)

        restarts = restarts_within(self.max_iterations, self.restarts)
        best, iterations, converged = best_of_attempts(
            partial(self._attempt, updates), is_stuck, data, restarts
        )
        gain = reference_gain(best.symbols, batch.reference)
        solution = Solution(
            best.symbols * gain.reciprocal(),
            best.ris_to_bs,
            best.user_to_ris * gain.mT,
            iterations,
            converged,
            noise_variance(best.residual, batch, unknowns + users * symbols),
        )
        return solution if self._extension is None else self._extension(solution)

    def _attempt(
        self, updates: TrilinearUpdates, frames: _Data, attempt: int
    ) -> tuple[_State, Tensor, Tensor]:
        look_ahead = fits_cache(frames.samples)

        def step(index: int, data: _Data, state: _State) -> tuple[_State, Tensor]:
            gram, correlation = row_gram(state.symbols), state.correlation
            if index == 0 or not look_ahead:
                correlation = correlate(data.samples, state.symbols)
            pooled = updates.pool(correlation)
            ris_to_bs = updates.ris_to_bs(pooled, state.user_to_ris, gram)
            user_to_ris = updates.user_to_ris(pooled, ris_to_bs, gram)
            adjoint = updates.adjoint(ris_to_bs, user_to_ris)
            fit = detect(data.samples, adjoint, look_ahead=look_ahead)
            correlation = correlation if fit.correlation is None else fit.correlation
            residual = (data.energy - inner(fit.symbols, fit.matched)).clamp_min(0)
            # H and G can still be moving when X is at rest.
            change = inner(row_gram(adjoint - state.adjoint), gram)
            change = change + fit.fitted_energy(fit.symbols - state.symbols)
            previous = state.change if index > 1 else None
            ahead = still_to_come(change, previous, self.schedule.slowest_rate)
            noise = noise_in_symbols(residual, data.energy, updates.users / rows)
            done = has_settled(change, self.tolerance * noise / ahead, data.energy)
            factors = ris_to_bs, user_to_ris, fit.symbols
            return _State(*factors, adjoint, residual, change, correlation), done

        count, rows, symbols = frames.samples.shape
        g, x = (v.expand(count, -1, -1) for v in self.start(frames.samples, symbols, attempt))
        adjoint = x.new_zeros(count, updates.users, rows)
        state = _State(g, g, x, adjoint, frames.energy, frames.energy, adjoint)  # no H yet
        return iterate(step, frames, state, self.max_iterations)


def _is_in_a_local_minimum(data: _Data, state: _State, unknowns: int) -> Tensor:
    """Whether a free A would fit the same X better than noise explains."""
    _, rows, symbols = data.samples.shape
    users = state.symbols.shape[1]
    # Y^T = X^T A^T, so the free A is a detection too.
    free = detect(data.samples.mT, state.symbols.conj_physical())
    excess = free.fitted_energy(free.symbols - state.adjoint.conj())
    variance = (state.residual - excess).clamp_min(0) / max(rows * (symbols - users), 1)
    freedom = max(rows * users - unknowns, 1)
    explained = variance * (freedom + _SUSPICIOUS_DEVIATIONS * freedom**0.5)
    return excess > explained + 16 * torch.finfo(excess.dtype).eps * data.energy
