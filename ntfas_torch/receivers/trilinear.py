"""The receiver that the paper compares with: trilinear alternating least squares."""

import warnings
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ntfas_torch.bals.cache import fits_cache
from ntfas_torch.bals.first_stage import (
    MAX_ITERATIONS,
    TOLERANCE,
    noise_variance,
)
from ntfas_torch.bals.least_squares import correlate, detect
from ntfas_torch.bals.loop import (
    frames_of,
    has_settled,
    iterate,
    noise_in_symbols,
    still_to_come,
)
from ntfas_torch.bals.reference import reference_gain
from ntfas_torch.bals.restarts import (
    RESTARTS,
    best_of_attempts,
    misses_a_user,
    restarts_within,
)
from ntfas_torch.bals.starts import seeded_normal
from ntfas_torch.checks import real_number, whole_number
from ntfas_torch.errors import AccuracyWarning, InputError
from ntfas_torch.linalg import as_complex, inner, row_gram
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.model.slot_schedule import SlotSchedule, check_slot_schedule, design_slot_schedule
from ntfas_torch.model.system import System
from ntfas_torch.receivers.batch import (
    Batch,
    Solution,
    checked_input,
    solve_frames,
    working_entries,
)
from ntfas_torch.receivers.estimate import Estimate
from ntfas_torch.receivers.isolation import isolated
from ntfas_torch.solvers.extension import PortExtension
from ntfas_torch.solvers.misfit import Misfit, misfit
from ntfas_torch.solvers.trilinear import TrilinearUpdates

_SUSPICIOUS_DEVIATIONS = 4.0
_OWN_PROTOCOL = (
    "A trilinear receiver takes frames of its own protocol, and not those of NTFAS: "
    "frames.receive(receiver.schedule, snr_db)."
)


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
    """Trilinear alternating least squares (TALS), the receiver that the paper compares with.

    From a random start, it updates H, G and X in turn in Y[j] = S_j H diag(Theta[j]) G diag(C[j])
    X. It stops, restarts, scales by the reference and extends to unsounded ports as `BALSReceiver`
    does. It also restarts if H and G end in a local minimum.

    Its frames must be sent under its own protocol, `receiver.schedule`. Frames of the paper's
    protocol have the same size but other ports, phases and codes, and cause a warning.

    Args:
        schedule: a `SlotSchedule`, or a `Schedule` from which only the sizes are taken.
        protocol: needed with a `Schedule`. "npf" is the nested PARAFAC2 protocol, and "pf" is the
            PARAFAC (parallel factor) protocol.

    Example:
        >>> receiver = TrilinearReceiver(frames.schedule, protocol="npf")
        >>> estimate = receiver(frames.receive(receiver.schedule, snr_db=10), frames.reference)
    """

    def __init__(
        self,
        schedule: SlotSchedule | Schedule,
        *,
        protocol: str | None = None,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
        restarts: int = RESTARTS,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.schedule = schedule = _slot_schedule(schedule, protocol)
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

    @isolated
    def forward(self, received: Any, reference: Any) -> Estimate:
        """Estimate X, H and G from Y (..., blocks, slots, M, T) and the reference (..., K, R)."""
        users = self.schedule.codes.shape[1]
        received = as_complex(received)
        try:
            received, reference = checked_input(
                received, reference, self._frame_shape(received), users
            )
        except InputError as error:
            raise InputError(f"{error} {_OWN_PROTOCOL}") from None
        updates = TrilinearUpdates(self.schedule, received)
        return solve_frames(lambda batch: self._solve(batch, updates), received, reference)

    @cached_property
    def modelled_effects(self) -> dict[str, float]:
        """Empty, because this receiver models no effect."""
        return {}

    def workspace(self, system: System) -> int:
        """The peak memory for one frame, in complex numbers, without Y and without gradients."""
        normal = system.ris_elements**2 * max(system.users**2, len(self.schedule.sounded_ports))
        return working_entries(system) + 4 * normal

    def start(self, like: Tensor, symbols: int, attempt: int = 0) -> tuple[Tensor, Tensor]:
        """The first G (Nr, K) and X (K, T), shared by all frames."""
        _, elements, users = self.schedule.weights.shape
        values = seeded_normal(self.seed + attempt, like, users, symbols + elements)
        return values[:, symbols:].mT, values[:, :symbols]

    def _frame_shape(self, received: Tensor) -> tuple[int, int, int]:
        """(I, P, M). Unless the schedule states it, Y may group the slots in any way."""
        slots, chains = self.schedule.selection.shape
        blocks = received.shape[-4] if received.ndim >= 4 else 1
        blocks = blocks if blocks and slots % blocks == 0 else 1
        return self.schedule.frame_shape or (blocks, slots // blocks, chains)

    def _solve(self, batch: Batch, updates: TrilinearUpdates) -> Solution:
        data = _Data(batch.samples, batch.energy)
        users, symbols = updates.users, batch.samples.shape[-1]
        unknowns = updates.elements * (len(self.schedule.sounded_ports) + users - 1) - users

        def is_stuck(data: _Data, state: _State) -> Tensor:
            missed = misses_a_user(data.samples, state.adjoint, state.symbols, self.tolerance)
            return missed | _misfit(data, state, unknowns).exceeds(_SUSPICIOUS_DEVIATIONS)

        restarts = restarts_within(self.max_iterations, self.restarts)
        best, iterations, converged = best_of_attempts(
            partial(self._attempt, updates), is_stuck, data, restarts
        )
        if restarts_within(self.max_iterations, 1):  # else it was stopped short on purpose
            _warn_of_another_protocol(data, best, unknowns)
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
            # H and G can still change after X has converged.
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


def _slot_schedule(schedule: Any, protocol: str | None) -> SlotSchedule:
    if isinstance(schedule, SlotSchedule) and protocol is None:
        check_slot_schedule(schedule)
        return schedule
    if not isinstance(schedule, Schedule) or protocol is None:
        raise InputError(
            'A trilinear receiver needs a Schedule with protocol="npf" or "pf", or a SlotSchedule '
            "without a protocol."
        )
    return design_slot_schedule(protocol, schedule, schedule.symbols)


def _misfit(data: _Data, state: _State, unknowns: int) -> Misfit:
    correlation = correlate(data.samples, state.symbols)
    return misfit(data.energy, state.adjoint, state.symbols, correlation, unknowns)


def _warn_of_another_protocol(data: _Data, state: _State, unknowns: int) -> None:
    """Warn if an unstructured A explains 50% more than the model, in most of the first frames."""
    first = torch.arange(min(len(data.energy), 8), device=data.energy.device)
    found = _misfit(frames_of(data, first), frames_of(state, first), unknowns)
    fitted = (data.energy - state.residual)[first]
    is_foreign = found.exceeds(_SUSPICIOUS_DEVIATIONS) & (found.excess > fitted / 2)
    if 2 * is_foreign.sum() > len(first):
        warnings.warn(
            f"These frames are far from the trilinear model. {_OWN_PROTOCOL} If you did send them "
            "that way, then a direct link, a frequency offset or motion is too strong for this "
            "receiver.",
            AccuracyWarning,
            stacklevel=2,
        )
