"""Stage 1: alternate the updates of Phi and X, to a tolerance or for a number of layers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ntfas_torch.bals.iteration import Iterate, Iteration, Observed
from ntfas_torch.bals.learned import Learned
from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.loop import iterate
from ntfas_torch.bals.loop import noise_in_symbols as noise_in_symbols
from ntfas_torch.bals.problem import Batch
from ntfas_torch.bals.restarts import best_of_attempts, misses_a_user, restarts_within
from ntfas_torch.bals.starts import Start, algebraic_start, given_start, seeded_normal
from ntfas_torch.checks import one_of, real_number, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex

INITS = ("random", "algebraic", "free")
TOLERANCE = 1e-2
MAX_ITERATIONS = 1000
MOST_LAYERS = 10_000


class Factors(NamedTuple):
    """Stage 1's result. Each user's row of X and channel share an unknown complex factor."""

    channel: Tensor  # Phi (B, K, N, P)
    symbols: Tensor  # X (B, K, T)
    noise_variance: Tensor
    iterations: Tensor
    converged: Tensor


class FirstStage(nn.Module):
    """The start and the iterations. `BALSReceiver` describes the arguments."""

    def __init__(
        self,
        users: int,
        *,
        init: Any,
        layers: int | None,
        parts: tuple[str, ...],
        symbols: int,
        tolerance: float,
        max_iterations: int,
        restarts: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.users = users
        self.init = one_of("init", init, INITS) if isinstance(init, str) else "given"
        self.given = _checked_start(init, users) if self.init == "given" else None
        self.layers = None if layers is None else whole_number("layers", layers, most=MOST_LAYERS)
        self.symbols = whole_number("symbols", symbols, most=10**6)
        if self.given is not None:
            self.symbols = self.given.shape[-1]
        self.tolerance = real_number("tolerance", tolerance, least=0)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.restarts = whole_number("restarts", restarts, least=0)
        self.seed = whole_number("seed", seed, least=0)
        if parts and self.layers is None:
            raise InputError("A learnable receiver has a fixed depth. Give layers, as in layers=4.")
        self.learned = Learned(self._learned_shapes(), parts)

    def check_symbols(self, symbols: int) -> None:
        """Raise unless the start suits frames of T = `symbols`."""
        if self.init == "algebraic" and symbols < self.users:
            raise InputError(
                f"The algebraic start needs at least as many symbols as users, and {symbols} < "
                f"{self.users}. Raise system.symbols, or use the random start (bals)."
            )
        if self.init in ("given", "free") and symbols != self.symbols:
            raise InputError(
                f"The {self.init} start is for frames of {self.symbols} symbols, and these have "
                f"{symbols}. Build or train the receiver for {symbols}, or use init=algebraic."
            )

    def forward(self, batch: Batch, updates: LeastSquares) -> Factors:
        learned = self.learned(batch.samples)

        def attempt(data: Observed, number: int) -> tuple[Iterate, Tensor, Tensor]:
            start = self._start(batch._replace(**data._asdict()), updates, learned, number)
            most = self.layers or self.max_iterations
            step = Iteration(data, start, updates, learned, self.tolerance, most)
            return iterate(step, data, step.first, most, stop_early=self.layers is None)

        def is_stuck(data: Observed, state: Iterate) -> Tensor:
            adjoint = updates.adjoint(state.channel)
            return misses_a_user(data.samples, adjoint, state.symbols, self.tolerance)

        restarts = 0
        if self.init in ("random", "free") and not self.layers:
            restarts = restarts_within(self.max_iterations, self.restarts)
        data = Observed(batch.samples, batch.energy)
        state, iterations, converged = best_of_attempts(attempt, is_stuck, data, restarts)
        unknowns = state.channel.shape[1:].numel() + state.symbols.shape[1:].numel() - self.users
        variance = noise_variance(state.residual, batch, unknowns)
        return Factors(state.channel, state.symbols, variance, iterations, converged)

    def _start(
        self, batch: Batch, updates: LeastSquares, learned: dict[str, Tensor], attempt: int
    ) -> Start:
        if self.init == "algebraic":
            return algebraic_start(batch, updates, learned.get("start_ridge"))
        symbols = batch.start
        if symbols is None:
            shape = self.users, batch.samples.shape[-1]
            symbols = seeded_normal(self.seed + attempt, batch.samples, *shape)
        if "start_symbols" in learned:
            symbols = symbols + torch.view_as_complex(learned["start_symbols"])
        return given_start(batch, symbols)

    def _learned_shapes(self) -> dict[str, dict[str, tuple[int, ...]]]:
        layers = self.layers or 0
        starts: dict[str, dict[str, tuple[int, ...]]] = {
            "random": {},
            "algebraic": {"start_ridge": (2,)},
        }
        # The first layer has no earlier Phi or X to move away from.
        later = {"relaxation": "channel_relaxation", "momentum": "momentum"} if layers > 1 else {}
        shapes: dict[str, dict[str, tuple[int, ...]]] = {
            "relaxation": {"symbol_relaxation": (layers,)},
            "momentum": {},
            "ridge": {"channel_ridge": (layers,), "symbol_ridge": (layers,)},
            "start": starts.get(self.init, {"start_symbols": (self.users, self.symbols, 2)}),
        }
        for part, name in later.items():
            shapes[part][name] = (layers - 1,)
        return shapes


def noise_variance(residual: Tensor, batch: Batch, unknowns: int) -> Tensor:
    """The squared residual per degree of freedom (B,), and no less than rounding lets it be."""
    floor = torch.finfo(residual.dtype).eps * batch.energy
    return residual.maximum(floor) / max(batch.samples.shape[1:].numel() - unknowns, 1)


def _checked_start(values: Any, users: int) -> Tensor:
    try:
        start = as_complex(values)
    except (TypeError, ValueError):
        raise InputError(f"init must be {', '.join(INITS)} or a (K, T) array.") from None
    if start.ndim < 2 or start.shape[-2] != users:
        raise InputError(
            f"init has shape {tuple(start.shape)}, but must be (K, T) with K = {users}, or one "
            "such start for each frame."
        )
    return start
