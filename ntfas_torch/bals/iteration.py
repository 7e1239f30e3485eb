"""What surrounds a layer of Algorithm 1: the state between layers, and the rule for stopping."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ntfas_torch.bals.cache import fits_cache
from ntfas_torch.bals.loop import has_settled, noise_in_symbols, still_to_come
from ntfas_torch.bals.problem import Batch
from ntfas_torch.bals.reference import reference_gain
from ntfas_torch.bals.step import Step
from ntfas_torch.linalg import positive, squared_magnitude


class State(NamedTuple):
    """What one layer hands to the next."""

    channel: Tensor  # Phi (B, K, N, P)
    symbols: Tensor  # X (B, K, T)
    previous_symbols: Tensor
    residual: Tensor  # |Y - A X|² (B,)
    change: Tensor  # |A dX|² (B,), for the last update dX
    correlation: Tensor | None  # `correlate(Y, X)`, if it is at hand

    @property
    def Phi(self) -> Tensor:
        """`channel` in the paper's order, (B, P, N, K)."""
        return self.channel.transpose(1, 3)

    def followed_by(self, channel: Tensor, symbols: Tensor) -> "State":
        """The state after a layer that has found Phi (B, P, N, K) and X."""
        return State(channel.transpose(1, 3), symbols, self.symbols, *self[3:])

    def scaled_to(self, reference: Tensor) -> "State":
        """The same fit, with each user's X scaled to its `reference` symbols (B, K, R)."""
        gain = reference_gain(self.symbols, reference)
        power = squared_magnitude(gain)
        gain = torch.where(power < positive(power), 1, gain)  # a start may begin with zeros
        shrink = gain.reciprocal()
        return self._replace(
            channel=self.channel * gain.unsqueeze(-1),
            symbols=self.symbols * shrink,
            previous_symbols=self.previous_symbols * shrink,
        )


Layer = Callable[[Step, State], State]


class LayerRunner:
    """Runs a `layer` once for each call from `iterate`, and says which frames have converged.

    Args:
        start: the `Step` that the initializer was given.
        symbols: the X that the initializer returned.
        most: the largest number of layers.
        is_classical: whether no part changes X, so that a layer may prepare the next one.
        stop_early: whether the stopping rule is needed before the last layer.
    """

    def __init__(
        self,
        layer: Layer,
        start: Step,
        symbols: Tensor,
        tolerance: float,
        most: int,
        *,
        is_classical: bool,
        stop_early: bool,
    ) -> None:
        self.layer, self.start, self.tolerance = layer, start, tolerance
        correlation = None if start.correlated is None else start.correlated[1]
        # There is no Phi and no change yet, so arrays that cost nothing take their places.
        no_channel, residual = symbols[..., :1, None], start.unexplained
        self.first = State(no_channel, symbols, symbols, residual, residual, correlation)
        # The stopping rule compares the changes of two layers.
        self._judged = range(0 if stop_early else most - 2, most)
        # These layers also take the next one's Y X^H, while Y is in the cache. From the closed-form
        # start, the first layer is usually the last.
        self._looking_ahead = range(0)
        if is_classical and fits_cache(start.batch.samples):
            self._looking_ahead = range(0 if start.start_basis is None else 1, most - 1)

    def __call__(self, index: int, batch: Batch, last: State) -> tuple[State, Tensor]:
        start = self.start
        step = Step(
            batch, start.least_squares, start.memory, layer=index, unexplained=last.residual
        )
        step.looks_ahead = index in self._looking_ahead
        if last.correlation is not None:
            step.correlated = last.symbols, last.correlation
        state = self.layer(step, last)

        assert step.detection is not None
        state = state._replace(residual=step.unexplained, correlation=step.detection.correlation)
        if index not in self._judged:
            return state, batch.energy  # a placeholder, since no frame can stop in this layer
        state = state._replace(change=self._change(step))
        return state, self._has_settled(step, state, last)

    def _change(self, step: Step) -> Tensor:
        """|A dX|² (B,), where dX is how far the least-squares updates have moved X."""
        assert step.detection is not None
        assert step.correlated is not None
        moved = (step.detection.symbols - step.correlated[0]).detach()
        if step.layer == 0 and (basis := self.start.start_basis) is not None:
            # One update corrects the start's row space for good. Only the rest converges slowly.
            moved = moved.bmm(basis.conj_physical().mT)
        return step.detection.fitted_energy(moved)

    def _has_settled(self, step: Step, state: State, last: State) -> Tensor:
        """Whether all further updates would move X by less than `tolerance` times its noise."""
        schedule, total = step.schedule, step.batch.energy
        # Only a small part of the error decays at the schedule's slowest rate. The square of that
        # rate therefore describes the whole error better, and still does not stop too early.
        slowest = schedule.convergence_rate**2
        ahead = still_to_come(state.change, last.change if step.layer > 1 else None, slowest)
        rows = step.batch.samples.shape[1]
        noise = noise_in_symbols(state.residual, total, schedule.users / rows)
        return has_settled(state.change, self.tolerance * noise / ahead, total)
