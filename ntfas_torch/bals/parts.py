"""The parts of Algorithm 1 that a user can replace. Their methods change nothing by default."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn

from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.starts import seeded_normal
from ntfas_torch.bals.step import Step


class Initializer(nn.Module):
    """Chooses the X that the first layer starts from.

    Example:
        >>> class LearnedStart(Initializer):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.offset = nn.Parameter(torch.zeros(4, 100, 2))
        ...     def forward(self, step):
        ...         return super().forward(step) + torch.view_as_complex(self.offset)
        >>> receiver = BALSReceiver(schedule, layers=10, init=LearnedStart())
    """

    def forward(self, step: Step) -> Tensor:
        """The first X (B, K, T). By default it is the paper's: one random matrix for all frames."""
        samples = step.batch.samples
        start = seeded_normal(step.seed, samples, step.schedule.users, samples.shape[-1])
        return start.expand(len(samples), -1, -1)


class Damping(nn.Module):
    """Mixes each new estimate with the one before it. `new` and `old` have the same scale.

    Example:
        >>> class Halfway(Damping):
        ...     def symbols(self, new, old, step):
        ...         return (new + old) / 2
        >>> receiver = BALSReceiver(schedule, layers=10, damping=Halfway())
    """

    def symbols(self, new: Tensor, old: Tensor, step: Step) -> Tensor:
        """The X (B, K, T) that this layer ends with. `old` is the X that it started from."""
        return new

    def channel(self, new: Tensor, old: Tensor, step: Step) -> Tensor:
        """The Phi (B, P, N, K) to detect X with. The first layer has no `old`, and skips this."""
        return new

    def momentum(self, new: Tensor, old: Tensor, step: Step) -> Tensor:
        """The X (B, K, T) that this layer starts from, given the X of the last two layers.

        In the first layer, both are the start.
        """
        return new


class Prior(nn.Module):
    """A denoiser. It acts after each least-squares update, and before the damping.

    Example:
        >>> class UnitModulus(Prior):
        ...     def symbols(self, symbols, step):
        ...         return symbols / symbols.abs().clamp_min(1e-6)
        >>> receiver = BALSReceiver(schedule, layers=4, init="algebraic", prior=UnitModulus())
    """

    def symbols(self, symbols: Tensor, step: Step) -> Tensor:
        """A better X (B, K, T) than the least-squares one."""
        return symbols

    def channel(self, channel: Tensor, step: Step) -> Tensor:
        """A better Phi (B, P, N, K) than the least-squares one."""
        return channel

    def symbol_ridge(self, step: Step) -> Tensor | None:
        """A regularisation weight (B,) for the update of X, or None for plain least squares.

        The diagonal of the normal equations is multiplied by 1 plus this weight.
        """
        return None

    def channel_ridge(self, step: Step) -> Tensor | None:
        """The same for the update of Phi."""
        return None


class Parts(NamedTuple):
    """All that distinguishes one variant of Algorithm 1 from another."""

    initializer: Initializer
    damping: Damping
    prior: Prior
    stage2: Callable[[Tensor, Step], Channels] | None
    scales_each_layer: bool
