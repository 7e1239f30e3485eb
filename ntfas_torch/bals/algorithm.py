"""Algorithm 1 of the paper. `bals`, `fast`, `unrolled` and stage 1 of `refined` all run it."""

from collections.abc import Callable

from ntfas_torch.bals.iteration import Layer, State
from ntfas_torch.bals.parafac import Channels
from ntfas_torch.bals.parts import Initializer, Parts
from ntfas_torch.bals.problem import Factors
from ntfas_torch.bals.step import Step


def algorithm_1(
    frames: Step, parts: Parts, run_until_converged: Callable[[Layer, Initializer], Factors]
) -> tuple[Factors, Channels | None]:
    """Estimate X and Phi[p] = H diag(Theta[p]) G from Y, and then split Phi into H and G.

    The default damping and prior return what they are given, which leaves the paper's steps.
    Without a `stage2`, this ends after the loop, for receivers that fix the scale in another way.
    """
    initializer, damping, prior, stage2, scales_each_layer = parts

    def layer(step: Step, last: State) -> State:
        if scales_each_layer:  # so that a user's parts see symbols near the constellation
            last = last.scaled_to(step.reference)
        X = damping.momentum(last.symbols, last.previous_symbols, step)

        # Phi <- Y(1) V^+
        Phi = step.solve_for_channel(X, prior.channel_ridge(step))
        Phi = prior.channel(Phi, step)
        if step.layer > 0:
            Phi = damping.channel(Phi, last.Phi, step)

        # X^T <- Y(3) U^+
        new_X = step.solve_for_symbols(Phi, prior.symbol_ridge(step))
        new_X = damping.symbols(prior.symbols(new_X, step), X, step)
        return last.followed_by(Phi, new_X)

    # Stage 1: alternate the two updates.
    factors = run_until_converged(layer, initializer)
    if stage2 is None:
        return factors, None

    # X <- D_alpha X and Phi <- Phi D_alpha^-1, with D_alpha = diag(x_1 / first column of X).
    factors = factors.scaled_to(frames.reference)

    # Stage 2: H <- Phi(H) A_H^+ and G^T <- Phi(G) A_G^+.
    return factors, stage2(factors.Phi, frames.after(factors))
