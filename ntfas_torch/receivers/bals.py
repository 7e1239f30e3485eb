"""The paper's two-stage receiver, classical or unrolled."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from torch import Tensor

from ntfas_torch.bals.first_stage import MAX_ITERATIONS, TOLERANCE, FirstStage
from ntfas_torch.bals.learned import learned_parts
from ntfas_torch.bals.least_squares import LeastSquares
from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.parts import Damping, Prior
from ntfas_torch.bals.problem import Batch, Factors, Solution
from ntfas_torch.bals.restarts import RESTARTS
from ntfas_torch.bals.second_stage import separate
from ntfas_torch.bals.step import Step
from ntfas_torch.bals.user_parts import user_stage2
from ntfas_torch.errors import OptionError
from ntfas_torch.linalg import energy
from ntfas_torch.model.schedule import Schedule
from ntfas_torch.receivers.base import Receiver


class BALSReceiver(Receiver):
    """The paper's receiver: bilinear alternating least squares (BALS).

    It fits the model Y[i,p] = S_i H diag(Theta[p]) G diag(C[i]) X + noise. Stage 1 updates Phi[p] =
    H diag(Theta[p]) G and X in turn. The reference symbols then fix each user's complex scale, and
    stage 2 splits Phi into H and G. With its defaults this is the paper's Algorithm 1. It needs
    neither the modulation nor the signal-to-noise ratio, and it is differentiable. If the schedule
    has a direct link, Phi[p] has the further term D, which stage 2 also fits.

    Args:
        schedule: the ports, phases and codes. One that is not identifiable raises `ValueError`.
        init: the first X. "random" is one seeded matrix for all frames, and "free" the same
            matrix as a trainable start. "algebraic" is a closed-form estimate. An array (K, T),
            or (..., K, T) with one start for each frame, is used as it is. An `Initializer`
            computes a start of your own.
        layers: run exactly this many iterations. By default each frame runs until it converges.
        learnable: makes the layers trainable. Give True, or a list from "relaxation", "momentum",
            "ridge" (regularisation) and "start". Untrained layers are classical iterations.
        tolerance: a frame stops when all further updates together would change X by less than this
            fraction of the noise in X. Both are measured as energies.
        max_iterations: a frame that has not converged by then stops, with `converged` false.
        restarts: how often a stage may begin again from a new start, if it stops with more than
            noise in its residual. The paper has no restarts. `estimate.iterations` counts the
            iterations of all attempts of stage 1.
        symbols: T, which only the "free" start needs. By default it is taken from the schedule.
        seed: the seed of the random start.
        seed: of the random start.
        precise_start: makes the "algebraic" start separate users whose channels are almost the
            same, as under a strong line of sight. It takes a few percent more time. Use it with
            `layers`, since a few layers cannot repair such a start. `ntfas-train` always does.
        damping: your own `Damping`, in place of the learned "relaxation" and "momentum".
        prior: your own `Prior`, in place of the learned "ridge". Both need `layers`.
        stage2: your own function or module. `stage2(channel, step)` gets Phi (B, P, N, K) and
            returns H (B, N, Nr) and G (B, Nr, K), and D (B, N, K) too if there is a direct link.
            The receiver then does not check that Theta determines H and G, and returns them with
            the scale that you gave them.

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
        precise_start: bool = False,
        damping: Damping | None = None,
        prior: Prior | None = None,
        stage2: Callable[[Tensor, Step], Any] | None = None,
    ) -> None:
        if stage2 is not None and (isinstance(stage2, type) or not callable(stage2)):
            raise OptionError(
                "stage2 must be a function or a built module, which is called as "
                f"stage2(channel, step). It is {stage2!r}."
            )
        super().__init__(schedule, own_stage2=stage2 is not None)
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
            precise_start=precise_start,
            damping=damping,
            prior=prior,
        )
        self.stage2 = stage2

    @cached_property
    def fixed_depth(self) -> bool:
        """Whether it runs a set number of layers."""
        return self.first_stage.layers is not None

    def own_parts(self) -> dict[str, Any]:
        """The parts that the user has given, by the name of their argument."""
        stage = self.first_stage
        parts = {"init": stage.initializer, "damping": stage.damping, "prior": stage.prior}
        parts["stage2"] = self.stage2 if self._has_own_stage2 else None
        return {role: part for role, part in parts.items() if part is not None}

    def options(self) -> dict[str, Any]:
        """The keyword arguments that build this receiver again, together with `own_parts()`."""
        stage = self.first_stage
        names = ("layers", "tolerance", "max_iterations", "restarts", "symbols", "seed")
        init = stage.init if stage.given is None else stage.given.detach()
        return {
            **({"init": init} if stage.initializer is None else {}),
            **({"precise_start": True} if stage.precise_start else {}),
            "learnable": list(self.parts),
            **{name: getattr(stage, name) for name in names},
        }

    def check_symbols(self, symbols: int) -> None:
        super().check_symbols(symbols)
        self.first_stage.check_symbols(symbols)

    def _given_start(self) -> Tensor | None:
        return self.first_stage.given

    def _solve(self, batch: Batch, updates: LeastSquares) -> Solution:
        factors, channels = self.first_stage.solve(batch, updates, self._second_stage)
        assert channels is not None
        return joined(factors, channels)

    def _second_stage(self, channel: Tensor, step: Step) -> Channels:
        """H and G for Phi (B, P, N, K)."""
        if self._has_own_stage2:
            assert self.stage2 is not None
            return user_stage2(self.stage2, channel, step)
        # Stage 2 takes fourth powers of Phi, which the units of the reference could overflow.
        units = energy(step.reference.detach()).rsqrt()[:, None, None]
        channel = channel.transpose(1, 3) * units.reciprocal().unsqueeze(-1)
        noise_share = step.batch_noise_variance / step.batch.energy
        return self._separate(channel, step.least_squares, noise_share).scaled(units)

    def _separate(
        self, channel: Tensor, updates: LeastSquares, noise_share: Tensor | None, **options: Any
    ) -> Channels:
        stage = self.first_stage
        options |= {"restarts": stage.restarts, "may_sync": stage.layers is None}
        return separate(channel, updates, noise_share=noise_share, **options)


def joined(factors: Factors, channels: Channels) -> Solution:
    """The results of both stages as one solution."""
    return Solution(
        factors.symbols,
        channels.ris_to_bs,
        channels.user_to_ris,
        factors.iterations,
        factors.converged & channels.converged,
        factors.noise_variance,
        direct=channels.direct,
    )
