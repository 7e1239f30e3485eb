"""What the replaceable parts of Algorithm 1 may know of the frames that are being decoded."""

from typing import Any

from torch import Tensor

from ntfas_torch.bals.least_squares import Detection, LeastSquares, correlate, detect
from ntfas_torch.bals.problem import Batch, Factors, noise_variance
from ntfas_torch.linalg import inner, inverse, real_diagonal, row_gram
from ntfas_torch.model.schedule import Schedule


class Step:
    """The last argument of every part's methods: B frames, and how well they are fitted so far.

    All values are in the units of the `received` that the receiver was called with.

    Attributes:
        layer: the number of this layer, counted from 0.
        memory: a dict that lasts for all layers of these frames, for a recurrent part.
        symbols: the latest least-squares X (B, K, T), or for `stage2` the final X. It is None
            until the layer has solved for X.
    """

    def __init__(
        self,
        batch: Batch,
        least_squares: LeastSquares,
        memory: dict[Any, Any],
        *,
        layer: int = 0,
        seed: int = 0,
        unexplained: Tensor | None = None,
    ) -> None:
        self.batch, self.least_squares, self.memory = batch, least_squares, memory
        self.layer, self.seed = layer, seed
        self.unexplained = batch.energy if unexplained is None else unexplained  # |Y - A X|²
        self.symbols: Tensor | None = None
        # What the latest updates have computed, so that nothing is computed twice.
        self.correlated: tuple[Tensor, Tensor] | None = None  # an X, and its `correlate(Y, X)`
        self.start_basis: Tensor | None = None
        self.detection: Detection | None = None
        self.looks_ahead = False
        self._channel: Tensor | None = None

    @property
    def schedule(self) -> Schedule:
        """The ports, phases and codes that the frames were sent with."""
        return self.least_squares.schedule

    @property
    def received(self) -> Tensor:
        """Y (B, I, P, M, T). It is a copy, which a part may change in place."""
        samples = self.batch.samples.unflatten(1, self.schedule.frame_shape)
        return samples.clone() if self.batch.scale is None else self.in_received_units(samples)

    @property
    def reference(self) -> Tensor:
        """The known first columns of X (B, K, R), also as a copy."""
        return self.batch.reference.clone()

    @property
    def residual(self) -> Tensor:
        """The latest |Y - A X|² / |Y|² (B,). It is 1 while nothing has been fitted."""
        return self.unexplained / self.batch.energy

    @property
    def noise_variance(self) -> Tensor:
        """The latest estimate of the noise variance in one sample of Y (B,)."""
        return self.in_received_units(self.in_received_units(self.batch_noise_variance))

    @property
    def symbol_variance(self) -> Tensor:
        """The variance (B, K, 1) of the noise in `symbols`: sigma² times diag((A^H A)^-1)."""
        if self.detection is not None:
            covariance = self.detection.covariance
        elif self._channel is not None:
            covariance = inverse(row_gram(self.least_squares.adjoint(self._channel)))
        else:
            raise RuntimeError(
                "step.symbol_variance is known only after the layer has solved for X. Read it in "
                "Prior.symbols, Damping.symbols or stage2."
            )
        return (self.batch_noise_variance[:, None] * real_diagonal(covariance)).unsqueeze(-1)

    @property
    def batch_noise_variance(self) -> Tensor:
        """`noise_variance` in the units of `batch`."""
        return noise_variance(self.unexplained, self.batch, self._unknowns)

    def solve_for_channel(self, symbols: Tensor, ridge: Tensor | None = None) -> Tensor:
        """The least-squares Phi (B, P, N, K) for X = `symbols`, in the units of `batch`."""
        if self.correlated is None or self.correlated[0] is not symbols:
            self.correlated = symbols, correlate(self.batch.samples, symbols)
        channel = self.least_squares.channel(self.correlated[1], row_gram(symbols), ridge)
        return channel.transpose(1, 3)

    def solve_for_symbols(self, channel: Tensor, ridge: Tensor | None = None) -> Tensor:
        """The least-squares X (B, K, T) for Phi = `channel`. This also renews `residual`."""
        adjoint = self.least_squares.adjoint(channel.transpose(1, 3))
        fit = detect(self.batch.samples, adjoint, ridge, look_ahead=self.looks_ahead)
        self.unexplained = (self.batch.energy - inner(fit.symbols, fit.matched)).clamp_min(0)
        self.detection, self.symbols = fit, fit.symbols
        return fit.symbols

    def after(self, factors: Factors) -> "Step":
        """The step that `stage2` is given, once stage 1 has ended with `factors`."""
        freedom = max(self.batch.samples.shape[1:].numel() - self._unknowns, 1)
        step = Step(
            self.batch,
            self.least_squares,
            self.memory,
            layer=self.layer,
            unexplained=factors.noise_variance * freedom,
        )
        step.symbols, step._channel = factors.symbols, factors.channel
        return step

    def in_received_units(self, values: Tensor) -> Tensor:
        """`values` (B, ...), which are in the units of `batch`, in those of the caller's Y."""
        scale = self.batch.scale
        return values if scale is None else values * scale.view(-1, *[1] * (values.ndim - 1))

    def in_batch_units(self, values: Tensor) -> Tensor:
        """The inverse of `in_received_units`."""
        scale = self.batch.scale
        return values if scale is None else values * (1 / scale).view(-1, *[1] * (values.ndim - 1))

    @property
    def _unknowns(self) -> int:
        """The number of unknowns in Phi and X, minus one scale for each user."""
        schedule, length = self.schedule, self.batch.samples.shape[-1]
        return schedule.users * (len(schedule.sounded_ports) * schedule.frame_shape[1] + length - 1)
