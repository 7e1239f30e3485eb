"""The parts that come with the package. They use the same hooks as a user's parts.

`values` are those of a `Learned` module. A part does nothing with a value that is not among them.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ntfas_torch.bals.learned import extrapolate
from ntfas_torch.bals.parts import Damping, Initializer, Prior
from ntfas_torch.bals.starts import algebraic_start
from ntfas_torch.bals.step import Step


class FixedStart(Initializer):
    """The user's array or else the seeded random matrix, plus a learned offset."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def forward(self, step: Step) -> Tensor:
        start = super().forward(step) if step.batch.start is None else step.batch.start
        offset = self.values.get("start_symbols")
        return start if offset is None else start + torch.view_as_complex(offset)


class ClosedFormStart(Initializer):
    """The estimate of `algebraic_start`, with a learned regularisation."""

    def __init__(self, values: Mapping[str, Tensor], precise: bool) -> None:
        super().__init__()
        self.values, self.precise = values, precise

    def forward(self, step: Step) -> Tensor:
        ridge_line = self.values.get("start_ridge")
        start = algebraic_start(step.batch, step.least_squares, ridge_line, self.precise)
        step.correlated = start.symbols, start.correlation
        step.unexplained, step.start_basis = start.residual, start.basis
        return start.symbols


class LearnedDamping(Damping):
    """new + weight (new - old), with one learned weight for each layer and each of three uses."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def symbols(self, new: Tensor, old: Tensor, step: Step) -> Tensor:
        return extrapolate(new, old, self.values.get("symbol_relaxation"), step.layer)

    def channel(self, new: Tensor, old: Tensor, step: Step) -> Tensor:
        return extrapolate(new, old, self.values.get("channel_relaxation"), step.layer - 1)

    def momentum(self, new: Tensor, old: Tensor, step: Step) -> Tensor:
        weights = self.values.get("momentum") if step.layer > 0 else None
        return extrapolate(new, old, weights, step.layer - 1)


class LearnedRidge(Prior):
    """Gaussian priors on Phi and X. A learned weight of 1 gives the Bayesian (MMSE) update."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def symbol_ridge(self, step: Step) -> Tensor | None:
        return self._ridge("symbol_ridge", step, step.batch.samples.shape[1])

    def channel_ridge(self, step: Step) -> Tensor | None:
        entries = len(step.schedule.sounded_ports) * step.schedule.frame_shape[1]
        return self._ridge("channel_ridge", step, step.batch.samples.shape[1:].numel() / entries)

    def _ridge(self, name: str, step: Step, samples_per_unknown: float) -> Tensor | None:
        """The learned weight, times the inverse SNR of one user in all samples of an unknown."""
        if name not in self.values:
            return None
        weight = self.values[name][step.layer]
        return weight * (step.schedule.users / samples_per_unknown) * step.residual
