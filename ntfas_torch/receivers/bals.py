"""The paper's two-stage receiver, classical or unrolled."""

from typing import Any

from torch import Tensor

from ntfas_torch.bals.first_stage import MAX_ITERATIONS, TOLERANCE, FirstStage
from ntfas_torch.bals.learned import learned_parts
from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.problem import Batch, Solution
from ntfas_torch.bals.reference import reference_gain
from ntfas_torch.bals.restarts import RESTARTS
from ntfas_torch.bals.second_stage import separate
from ntfas_torch.linalg import energy
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.base import Receiver


class BALSReceiver(Receiver):
    """Bilinear alternating least squares for Y[i,p] = S_i H diag(Theta[p]) G diag(C[i]) X + noise.

    Stage 1 alternates between Phi[p] = H diag(Theta[p]) G and X. The reference symbols then fix
    each user's scale, and stage 2 splits Phi into H and G. With its defaults this is the paper's
    Algorithm 1. It knows neither the modulation nor the SNR, and all of it is differentiable.
    Where the schedule has a direct link, Phi[p] has the further term D, which stage 2 also fits.

    Args:
        schedule: the ports, phases and codes. One that cannot be identified raises `ValueError`.
        init: the first X. "random" is one seeded matrix for all frames, and "free" the same
            matrix as a trainable start. "algebraic" is a closed-form estimate. An array (K, T),
            or (..., K, T) with one start for each frame, is used as it is.
        layers: run exactly this many iterations, instead of stopping frame by frame.
        learnable: make the layers trainable: True, or a list from "relaxation", "momentum",
            "ridge" and "start". Until they are trained they are classical iterations.
        tolerance: a frame stops once all further updates would move X by less than this share of
            the noise in X, both as energies.
        max_iterations: where a frame stops all the same, with `converged` false.
        restarts: how often a stage may start again, where it stops with more than noise left in
            its residual. The paper has none. `iterations` counts all attempts of stage 1.
        symbols: T, which only the "free" start has to know. By default the schedule's.
        seed: of the random start.

    Example:
        >>> estimate = BALSReceiver(schedule)(received, reference)  # (..., I, P, M, T), (..., K, R)
        >>> estimate.symbols, estimate.cascade                      # (..., K, T), (..., K*N, Nr)
    """

    def __init__(
        self,
        schedule: Schedule,
        *,
        init: Any = "random",
        layers: int | None = None,
        learnable: Any = False,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
        restarts: int = RESTARTS,
        symbols: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(schedule)
        self.parts = learned_parts(learnable)
        self.first_stage = FirstStage(
            schedule.users,
            init=init,
            layers=layers,
            parts=self.parts,
            symbols=schedule.symbols if symbols is None else symbols,
            restarts=restarts,
            tolerance=tolerance,
            max_iterations=max_iterations,
            seed=seed,
        )

    def options(self) -> dict[str, Any]:
        """The keyword arguments that build this receiver again, untrained."""
        stage = self.first_stage
        names = ("layers", "tolerance", "max_iterations", "restarts", "symbols", "seed")
        return {
            "init": stage.init if stage.given is None else stage.given.detach(),
            "learnable": list(self.parts),
            **{name: getattr(stage, name) for name in names},
        }

    def check_symbols(self, symbols: int) -> None:
        super().check_symbols(symbols)
        self.first_stage.check_symbols(symbols)

    def _given_start(self) -> Tensor | None:
        return self.first_stage.given

    def _solve(self, batch: Batch, updates: LeastSquares) -> Solution:
        factors = self.first_stage(batch, updates)
        gain = reference_gain(factors.symbols, batch.reference)
        # Stage 2 takes fourth powers, so the units of the reference are kept out of it.
        units = energy(gain.detach()).sqrt()[:, None, None]
        channel = factors.channel * (gain / units).unsqueeze(-1)
        channels = self._separate(channel, updates, factors.noise_variance / batch.energy)
        channels = channels.scaled(units)
        return Solution(
            factors.symbols * gain.reciprocal(),
            channels.ris_to_bs,
            channels.user_to_ris,
            factors.iterations,
            factors.converged & channels.converged,
            factors.noise_variance,
            direct=channels.direct,
        )

    def _separate(
        self, channel: Tensor, updates: LeastSquares, noise_share: Tensor | None, **options: Any
    ) -> Channels:
        stage = self.first_stage
        options |= {"restarts": stage.restarts, "may_sync": stage.layers is None}
        return separate(channel, updates, noise_share=noise_share, **options)
