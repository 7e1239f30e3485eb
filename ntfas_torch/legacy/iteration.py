"""One iteration of stage 1 as an object of its own. `bals/algorithm.py` is today's form."""

from typing import NamedTuple

from torch import Tensor

from ntfas_torch.bals.algorithm import algorithm_1
from ntfas_torch.bals.iteration import Layer, LayerRunner, State
from ntfas_torch.bals.least_squares import LeastSquares, correlate
from ntfas_torch.bals.parts import Initializer, Parts
from ntfas_torch.bals.problem import Batch, Factors
from ntfas_torch.bals.starts import Start
from ntfas_torch.bals.step import Step
from ntfas_torch.bals.stock_parts import LearnedDamping, LearnedRidge


class Observed(NamedTuple):
    """Y (B, I*P*M, T) and its energy (B,)."""

    samples: Tensor
    energy: Tensor


class Iteration:
    """The step for `iterate`, which begins at `first`."""

    def __init__(
        self,
        frames: Observed,
        start: Start,
        updates: LeastSquares,
        learned: dict[str, Tensor],
        tolerance: float,
        most: int,
    ) -> None:
        step = Step(Batch(*frames, start.symbols), updates, {}, unexplained=start.residual)
        step.correlated, step.start_basis = (start.symbols, start.correlation), start.basis

        def keep(layer: Layer, _: Initializer) -> Factors:
            self._runner = LayerRunner(
                layer, step, start.symbols, tolerance, most, is_classical=False, stop_early=True
            )
            return Factors(*self._runner.first[:5])

        parts = Parts(Initializer(), LearnedDamping(learned), LearnedRidge(learned), None, False)
        algorithm_1(step, parts, keep)
        self.first = self._runner.first

    def __call__(self, index: int, data: Observed, last: State) -> tuple[State, Tensor]:
        return self._runner(index, Batch(*data, last.symbols), last)


def given_start(batch: Batch, symbols: Tensor) -> Start:
    """The start at X = `symbols`, (K, T) or (B, K, T)."""
    symbols = symbols.expand(len(batch.samples), -1, -1)
    return Start(symbols, correlate(batch.samples, symbols), batch.energy)
