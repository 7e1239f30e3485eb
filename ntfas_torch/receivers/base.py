"""What the receivers of the NTFAS protocol have in common."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch import Tensor, nn

from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.errors import InputError
from ntfas_torch.model.identifiability import check_identifiable, warn_of_extension_floor
from ntfas_torch.model.schedule import Schedule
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


class Receiver(nn.Module):
    """Checks the schedule and the input, and extends the estimate to ports that no block reads.

    A subclass implements `_solve`, which gets a checked batch and estimates the sounded ports. It
    may also override the attributes that `receivers/facts.py` lists.
    """

    _knows_symbols = False
    _has_own_stage2 = False
    """A user's stage 2 decides itself what it can identify, and how H and G share their scale."""

    def __init__(self, schedule: Schedule, *, own_stage2: bool = False) -> None:
        super().__init__()
        self._has_own_stage2 = own_stage2
        if not isinstance(schedule, Schedule):
            raise InputError(
                f"A receiver needs a Schedule, not a {type(schedule).__name__}. Build one with "
                "Schedule(selection, phases, codes) or design_schedule(System())."
            )
        self.schedule = schedule = schedule.refreshed()
        self._check_identifiable(schedule.users)
        warn_of_extension_floor(schedule)
        self._extension = None
        if schedule.port_covariance is not None:
            visits = schedule.incidence @ np.mean(np.abs(schedule.code_values) ** 2, axis=1)
            self._extension = PortExtension(
                schedule.port_covariance,
                schedule.sounded_ports,
                schedule.phase_values,
                visits,
                direct_link=schedule.direct_link,
            )

    @isolated
    def forward(
        self, received: Any, reference: Any, *, schedule: Schedule | None = None
    ) -> Estimate:
        """Estimate the symbols and both channels.

        Args:
            received: Y (..., I, P, M, T), at any scale. The receiver computes in its precision and
                on its device.
            reference: the known first columns of X, (..., K, R).
            schedule: only needed while Theta or C are trained. Pass
                `self.schedule.with_weights(phases, codes)`.
        """
        schedule = schedule or self.schedule
        if schedule.direct_link != self.schedule.direct_link:
            raise InputError(
                "This schedule and the receiver's differ in direct_link. Build a receiver for it."
            )
        received, reference = checked_input(
            received, reference, schedule.frame_shape, schedule.users
        )
        self.check_symbols(received.shape[-1])
        solve = partial(self._solve_all_ports, updates=LeastSquares.shared(schedule, received))
        start = self._given_start()
        return solve_frames(solve, received, reference, start, fix_gauge=not self._has_own_stage2)

    def check_symbols(self, symbols: int) -> None:
        """Raise `ValueError` unless frames of T = `symbols` can be decoded."""
        if symbols < self.schedule.users:  # longer frames were checked on construction
            self._check_identifiable(symbols)

    @cached_property  # unlike a property, it lets a user assign another value
    def modelled_effects(self) -> dict[str, float]:
        """The effects that the receiver models: each one's option, and its largest value."""
        return {"direct_db": math.inf} if self.schedule.direct_link else {}

    def workspace(self, system: System) -> int:
        """The peak memory for one frame, in complex numbers, without Y and without gradients."""
        return working_entries(system)

    def extra_repr(self) -> str:
        return repr(self.schedule)

    def _check_identifiable(self, symbols: int) -> None:
        check_identifiable(
            self.schedule,
            symbols,
            known_symbols=self._knows_symbols,
            second_stage=not self._has_own_stage2,
        )

    def _given_start(self) -> Tensor | None:
        return None

    def _solve(self, batch: Batch, updates: LeastSquares) -> Solution:
        raise NotImplementedError

    def _solve_all_ports(self, batch: Batch, updates: LeastSquares) -> Solution:
        solution = self._solve(batch, updates)
        # A user's stage 2 may have given the unsounded ports already.
        if self._extension is None or solution.ris_to_bs.shape[1] > len(updates.code_grams):
            return solution
        return self._extension(solution)
