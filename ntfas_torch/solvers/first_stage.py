"""Stage 1: alternate the updates of Phi and X, to a tolerance or for a number of layers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ntfas_torch.checks import one_of, real_number, whole_number
from ntfas_torch.errors import InputError
from ntfas_torch.linalg import as_complex, inner, row_gram
from ntfas_torch.solvers.cache import fits_cache
from ntfas_torch.solvers.learned import Learned, extrapolate
from ntfas_torch.solvers.loop import has_settled, iterate, still_to_come
from ntfas_torch.solvers.problem import Batch
from ntfas_torch.solvers.restarts import best_of_attempts, misses_a_user, restarts_within
from ntfas_torch.solvers.starts import Start, algebraic_start, given_start, seeded_normal
from ntfas_torch.solvers.updates import Updates, correlate, detect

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


class _Data(NamedTuple):
    samples: Tensor
    energy: Tensor


class _State(NamedTuple):
    channel: Tensor
    symbols: Tensor
    previous_symbols: Tensor
    residual: Tensor
    change: Tensor
    correlation: Tensor  # the latest `correlate(Y, X)`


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

    def forward(self, batch: Batch, updates: Updates) -> Factors:
        learned = self.learned(batch.samples)

        def attempt(data: _Data, number: int) -> tuple[_State, Tensor, Tensor]:
            start = self._start(batch._replace(**data._asdict()), updates, learned, number)
            return self._iterate(data, start, updates, learned)

        def is_stuck(data: _Data, state: _State) -> Tensor:
            adjoint = updates.adjoint(state.channel)
            return misses_a_user(data.samples, adjoint, state.symbols, self.tolerance)

        restarts = 0
        if self.init in ("random", "free") and not self.layers:
            restarts = restarts_within(self.max_iterations, self.restarts)
        data = _Data(batch.samples, batch.energy)
        state, iterations, converged = best_of_attempts(attempt, is_stuck, data, restarts)
        unknowns = state.channel.shape[1:].numel() + state.symbols.shape[1:].numel() - self.users
        variance = noise_variance(state.residual, batch, unknowns)
        return Factors(state.channel, state.symbols, variance, iterations, converged)

    def _iterate(
        self, frames: _Data, start: Start, updates: Updates, learned: dict[str, Tensor]
    ) -> tuple[_State, Tensor, Tensor]:
        _, rows, symbols = frames.samples.shape
        entries = len(updates.code_grams) * len(updates.phases)
        # Only part of the error is that slow, so the square is cautious enough.
        slowest = updates.schedule.convergence_rate**2
        most = self.layers or self.max_iterations
        looking_ahead = range(0)  # the steps that also correlate their X, for the next one
        if fits_cache(frames.samples) and not learned:  # a learned step starts from another X
            # From the closed-form start, the first step is usually the last.
            looking_ahead = range(0 if start.basis is None else 1, most - 1)

        def loading(name: str, index: int, noise_share: Tensor, samples: float) -> Tensor | None:
            """The noise over one user's power, per sample that an unknown is fitted to."""
            ridge = learned.get(name)
            return None if ridge is None else ridge[index] * self.users / samples * noise_share

        def step(index: int, data: _Data, state: _State) -> tuple[_State, Tensor]:
            noise_share = state.residual / data.energy
            guess, correlation = start.symbols, state.correlation
            if index > 0:
                momentum = learned.get("momentum")
                guess = extrapolate(state.symbols, state.previous_symbols, momentum, index - 1)
                if index - 1 not in looking_ahead:
                    correlation = correlate(data.samples, guess)
            ridge = loading("channel_ridge", index, noise_share, rows * symbols / entries)
            channel = updates.channel(correlation, row_gram(guess), ridge)
            if index > 0:
                relaxation = learned.get("channel_relaxation")
                channel = extrapolate(channel, state.channel, relaxation, index - 1)

            ridge = loading("symbol_ridge", index, noise_share, rows)
            adjoint = updates.adjoint(channel)
            fit = detect(data.samples, adjoint, ridge, look_ahead=index in looking_ahead)
            correlation = correlation if fit.correlation is None else fit.correlation
            residual = (data.energy - inner(fit.symbols, fit.matched)).clamp_min(0)
            relaxed = extrapolate(fit.symbols, guess, learned.get("symbol_relaxation"), index)
            moved = (fit.symbols - guess).detach()
            if index == 0 and start.basis is not None:
                # One update mends the start's row space for good. Only the rest converges slowly.
                moved = moved @ start.basis.conj_physical().mT
            change = fit.fitted_energy(moved)
            ahead = still_to_come(change, state.change if index > 1 else None, slowest)
            noise = noise_in_symbols(residual, data.energy, self.users / rows)
            done = has_settled(change, self.tolerance * noise / ahead, data.energy)
            return _State(channel, relaxed, state.symbols, residual, change, correlation), done

        x = start.symbols  # also stands in for Phi, as the residual does for the change
        first = _State(x, x, x, start.residual, start.residual, start.correlation)
        return iterate(step, frames, first, most, stop_early=self.layers is None)

    def _start(
        self, batch: Batch, updates: Updates, learned: dict[str, Tensor], attempt: int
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


def noise_in_symbols(residual: Tensor, energy: Tensor, share: float) -> Tensor:
    """|A dX|² (B,) for the noise dX in detected symbols: the `share` K / IPM of the residual.

    What may be rounding in |Y|² - |fit|² is left out. Else noise-free frames would stop early.
    """
    return share * (residual - 16 * torch.finfo(energy.dtype).eps * energy).clamp_min(0)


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
