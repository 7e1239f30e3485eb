"""One iteration of stage 1: the two updates of the paper's Algorithm 1, and when to stop."""

from typing import NamedTuple

from torch import Tensor

from ntfas_torch.bals.cache import fits_cache
from ntfas_torch.bals.learned import extrapolate
from ntfas_torch.bals.least_squares import Detection, LeastSquares, correlate, detect
from ntfas_torch.bals.loop import has_settled, noise_in_symbols, still_to_come
from ntfas_torch.bals.starts import Start
from ntfas_torch.linalg import inner, row_gram


class Observed(NamedTuple):
    """What stays as it is while the frames iterate."""

    samples: Tensor  # Y (B, I*P*M, T)
    energy: Tensor  # |Y|² (B,)


class Iterate(NamedTuple):
    """What one iteration hands to the next."""

    channel: Tensor  # Phi (B, K, N, P)
    symbols: Tensor  # X (B, K, T)
    previous_symbols: Tensor
    residual: Tensor  # |Y - A X|² (B,)
    change: Tensor  # |A dX|² (B,), for the last update dX
    correlation: Tensor  # the latest `correlate(Y, X)`


class Iteration:
    """The step for `iterate`, from `start` and for `most` iterations at the most.

    `learned` holds the weights of an unrolled receiver. Without them, `_moved_on` returns its
    first array and `_ridge` nothing, and the step is the paper's.
    """

    def __init__(
        self,
        frames: Observed,
        start: Start,
        updates: LeastSquares,
        learned: dict[str, Tensor],
        tolerance: float,
        most: int,
    ) -> None:
        self.updates, self.learned, self.tolerance = updates, learned, tolerance
        x = start.symbols  # also stands in for Phi, as the residual does for the change
        self.first = Iterate(x, x, x, start.residual, start.residual, start.correlation)
        self._basis = start.basis
        _, self._rows, symbols = frames.samples.shape
        self._samples_per_unknown = {
            "channel_ridge": self._rows * symbols / (len(updates.code_grams) * len(updates.phases)),
            "symbol_ridge": self._rows,
        }
        # These steps also take the next one's Y X^H, while Y is in the cache. A learned step starts
        # from another X, and from the closed-form start the first step is usually the last.
        self._looking_ahead = range(0)
        if fits_cache(frames.samples) and not learned:
            self._looking_ahead = range(0 if start.basis is None else 1, most - 1)

    def __call__(self, index: int, data: Observed, last: Iterate) -> tuple[Iterate, Tensor]:
        updates, noise_share = self.updates, last.residual / data.energy

        # Phi, by least squares given X.
        guess = self._moved_on(last.symbols, last.previous_symbols, "momentum", index - 1)
        correlation = self._correlation(index, data, last, guess)
        ridge = self._ridge("channel_ridge", index, noise_share)
        channel = updates.channel(correlation, row_gram(guess), ridge)
        channel = self._moved_on(channel, last.channel, "channel_relaxation", index - 1)

        # X, by least squares given Phi.
        ridge = self._ridge("symbol_ridge", index, noise_share)
        look_ahead = index in self._looking_ahead
        fit = detect(data.samples, updates.adjoint(channel), ridge, look_ahead=look_ahead)
        symbols = self._moved_on(fit.symbols, guess, "symbol_relaxation", index)

        # The residual, and whether the fit has come to rest.
        residual = (data.energy - inner(fit.symbols, fit.matched)).clamp_min(0)
        change = self._change(index, fit, guess)
        latest = correlation if fit.correlation is None else fit.correlation
        state = Iterate(channel, symbols, last.symbols, residual, change, latest)
        return state, self._has_settled(index, data, state, last)

    def _correlation(self, index: int, data: Observed, last: Iterate, guess: Tensor) -> Tensor:
        """`correlate(Y, guess)`, which the start or the last step may have taken already."""
        is_at_hand = index == 0 or index - 1 in self._looking_ahead
        return last.correlation if is_at_hand else correlate(data.samples, guess)

    def _moved_on(self, new: Tensor, old: Tensor, name: str, index: int) -> Tensor:
        """`new`, carried further from `old` by a learned weight. The first step has no `old`."""
        return new if index < 0 else extrapolate(new, old, self.learned.get(name), index)

    def _ridge(self, name: str, index: int, noise_share: Tensor) -> Tensor | None:
        """A weight on the noise over one user's power, per sample that an unknown is fitted to."""
        if name not in self.learned:
            return None
        users = self.updates.schedule.users
        return self.learned[name][index] * users / self._samples_per_unknown[name] * noise_share

    def _change(self, index: int, fit: Detection, guess: Tensor) -> Tensor:
        moved = (fit.symbols - guess).detach()
        if index == 0 and self._basis is not None:
            # One update mends the start's row space for good. Only the rest converges slowly.
            moved = moved @ self._basis.conj_physical().mT
        return fit.fitted_energy(moved)

    def _has_settled(self, index: int, data: Observed, state: Iterate, last: Iterate) -> Tensor:
        """Whether all further updates would move X by less than `tolerance` times its noise."""
        schedule = self.updates.schedule
        # Only part of the error is that slow, so the square is cautious enough.
        slowest = schedule.convergence_rate**2
        ahead = still_to_come(state.change, last.change if index > 1 else None, slowest)
        noise = noise_in_symbols(state.residual, data.energy, schedule.users / self._rows)
        return has_settled(state.change, self.tolerance * noise / ahead, data.energy)
