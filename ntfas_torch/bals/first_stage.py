"""Stage 1 as a module: its options, its parts and weights, and the loop with its restarts."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from ntfas_torch.bals.algorithm import algorithm_1
from ntfas_torch.bals.depth_check import warn_if_too_shallow
from ntfas_torch.bals.iteration import Layer, LayerRunner, State
from ntfas_torch.bals.learned import Learned
from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.loop import iterate
from ntfas_torch.bals.loop import noise_in_symbols as noise_in_symbols
from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.parts import Damping, Initializer, Parts, Prior
from ntfas_torch.bals.problem import Batch
from ntfas_torch.bals.problem import Factors as Factors
from ntfas_torch.bals.problem import noise_variance as noise_variance
from ntfas_torch.bals.restarts import best_of_attempts, misses_a_user, restarts_within
from ntfas_torch.bals.step import Step
from ntfas_torch.bals.stock_parts import ClosedFormStart, FixedStart, LearnedDamping, LearnedRidge
from ntfas_torch.bals.user_parts import UserDamping, UserInitializer, UserPrior, checked_part
from ntfas_torch.checks import one_of, real_number, switch, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex
from ntfas_torch.model.system import System

INITS = ("random", "algebraic", "free")
TOLERANCE = 1e-2
MAX_ITERATIONS = 1000
MOST_LAYERS = 10_000


class FirstStage(nn.Module):
    """The start and the iterations. `BALSReceiver` describes the arguments."""

    precise_start = False  # for a release's pickle, which does not have it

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
        damping: Damping | None = None,
        prior: Prior | None = None,
        precise_start: bool = False,
    ) -> None:
        super().__init__()
        self.users = users
        self.init = one_of("init", init, INITS) if isinstance(init, str) else "given"
        if callable(init):
            self.init = "own"
        self.given = _checked_start(init, users) if self.init == "given" else None
        self.layers = None if layers is None else whole_number("layers", layers, most=MOST_LAYERS)
        self.symbols = whole_number("symbols", symbols, most=10**6)
        if self.given is not None:
            self.symbols = self.given.shape[-1]
        self.tolerance = real_number("tolerance", tolerance, least=0)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.restarts = whole_number("restarts", restarts, least=0)
        self.precise_start = switch("precise_start", precise_start)
        self.seed = whole_number("seed", seed, least=0)
        if parts and self.layers is None:
            raise InputError("A learnable receiver has a fixed depth. Give layers, as in layers=4.")
        if self.layers is None and (damping is not None or prior is not None):
            raise InputError(
                "With your own damping or prior, the receiver cannot tell when a frame has "
                "converged. Give a fixed number of layers, as in layers=4."
            )
        # A user's part takes the place of the learned values that have the same role.
        replaced = {"start": self.init == "own", "ridge": prior is not None}
        replaced |= dict.fromkeys(("relaxation", "momentum"), damping is not None)
        self.learned = Learned(self._learned_shapes(), [p for p in parts if not replaced.get(p)])
        self.initializer = checked_part("init", init, Initializer) if callable(init) else None
        self.damping = checked_part("damping", damping, Damping)
        self.prior = checked_part("prior", prior, Prior)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for role in "initializer", "damping", "prior":  # which a release's pickle does not have
            setattr(self, role, getattr(self, role, None))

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

    def solve(
        self,
        batch: Batch,
        updates: LeastSquares,
        stage2: Callable[[Tensor, Step], Channels] | None = None,
        memory: dict[Any, Any] | None = None,
    ) -> tuple[Factors, Channels | None]:
        """Run Algorithm 1 with this module's parts."""
        memory = {} if memory is None else memory
        frames = Step(batch, updates, memory, layer=self.layers or 0)
        loop = partial(self, batch, updates, memory=memory)
        return algorithm_1(frames, self._parts(batch, stage2), loop)

    def forward(
        self,
        batch: Batch,
        updates: LeastSquares,
        layer: Layer | None = None,
        initializer: Initializer | None = None,
        *,
        memory: dict[Any, Any] | None = None,
    ) -> Factors:
        """Repeat `layer` until each frame has converged. By default it is that of Algorithm 1."""
        if layer is None or initializer is None or memory is None:
            return self.solve(batch, updates)[0]
        most, stop_early = self.layers or self.max_iterations, self.layers is None
        is_classical = not (self.has_own_parts or self.learned._parameters)

        def attempt(frames: Batch, number: int) -> tuple[State, Tensor, Tensor]:
            start = Step(frames, updates, memory, seed=self.seed + number)
            runner = LayerRunner(
                layer,
                start,
                initializer(start),
                self.tolerance,
                most,
                is_classical=is_classical,
                stop_early=stop_early,
            )
            return iterate(runner, frames, runner.first, most, stop_early=stop_early)

        def is_stuck(frames: Batch, state: State) -> Tensor:
            adjoint = updates.adjoint(state.channel)
            return misses_a_user(frames.samples, adjoint, state.symbols, self.tolerance)

        restarts = 0
        if self.init in ("random", "free") and stop_early:
            restarts = restarts_within(self.max_iterations, self.restarts)
        state, iterations, converged = best_of_attempts(attempt, is_stuck, batch, restarts)
        variance = Step(batch, updates, memory, unexplained=state.residual).batch_noise_variance
        factors = Factors(state.channel, state.symbols, variance, iterations, converged)
        if self.layers is not None:
            warn_if_too_shallow(batch.samples, updates, factors, self.layers)
        return factors

    @property
    def has_own_parts(self) -> bool:
        """Whether the user has given an initializer, a damping or a prior."""
        return any(part is not None for part in (self.initializer, self.damping, self.prior))

    def _parts(self, batch: Batch, stage2: Callable[[Tensor, Step], Channels] | None) -> Parts:
        values = self.learned(batch.samples)
        start: Initializer
        if self.initializer is not None:
            start = UserInitializer(self.initializer)
        elif self.init == "algebraic":
            start = ClosedFormStart(values, self.precise_start)
        else:
            start = FixedStart(values)
        return Parts(
            start,
            LearnedDamping(values) if self.damping is None else UserDamping(self.damping),
            LearnedRidge(values) if self.prior is None else UserPrior(self.prior),
            stage2,
            self.has_own_parts,
        )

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


def fastest_start(system: System) -> str:
    """The `init` to use by default. The algebraic start needs as many symbols as users."""
    return "algebraic" if system.symbols >= system.users else "random"


def _checked_start(values: Any, users: int) -> Tensor:
    try:
        start = as_complex(values)
    except (TypeError, ValueError):
        raise InputError(
            f"init must be {', '.join(INITS)}, a (K, T) array, or an Initializer."
        ) from None
    if start.ndim < 2 or start.shape[-2] != users:
        raise InputError(
            f"init has shape {tuple(start.shape)}, but must be (K, T) with K = {users}, or one "
            "such start for each frame."
        )
    return start
