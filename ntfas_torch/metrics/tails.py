"""Rare frames with a very large NMSE, which a short run may not contain.

A confidence interval that is computed from the frames of a run knows nothing of frames that did not
occur in it, and is then too optimistic. There are two common causes.

- A wrong decision on a reference symbol. Its probability follows from the measured symbol error
  rate, and its cost from the constellation, so the interval can allow for it.
- Deep fades, as on channels with one or two paths. Nothing limits their cost, so the row is marked
  as unreliable.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, erfcinv

from ntfas_torch.metrics import intervals
from ntfas_torch.metrics.intervals import Interval
from ntfas_torch.model.constellation import Constellation

# A spread is the standard deviation of ln(NMSE). On Rayleigh channels it is at most about 0.5.
_WIDE_SPREAD = 0.65
_WIDE_SPREAD_WITH_DECISIONS = 0.85  # wrong reference decisions alone widen it to about 0.8
_FRAMES_PER_SQUARED_SKEWNESS = 5
_HEAVY_TAIL_INDEX = 0.45  # from 0.5 on, the variance is infinite
_ROUNDING_ERROR = 1e-10


@dataclass(frozen=True)
class ReferenceDecision:
    """How a receiver resolves each user's phase ambiguity: by a decision on its reference symbols.

    The constellation looks the same after certain rotations. If the receiver picks a neighbour of
    the right rotation, that user's whole channel estimate is rotated too.
    """

    constellation: Constellation
    references: int

    @property
    def cost(self) -> float:
        """The NMSE of a user's channel that is rotated by one step."""
        step = 2 * math.pi / len(self.constellation.rotated_labels)
        return 2 - 2 * math.cos(step)

    def error_probability(self, symbol_error_rates: np.ndarray) -> np.ndarray:
        """The chance (F,) that one user's rotation is wrong, in frames with these error rates.

        A decision between two points fails with a probability of about erfc(c · distance). The
        symbol error rate gives c. R reference symbols multiply the distance by sqrt(R).
        """
        points = self.constellation.points
        gaps = np.abs(points[:, None] - points)
        rotation_gap = np.abs(points).max() * math.sqrt(self.cost * self.references)
        if not rotation_gap:  # a constellation without symmetry leaves nothing to decide
            return np.zeros_like(symbol_error_rates)
        return erfc(erfcinv(symbol_error_rates) * rotation_gap / gaps[gaps > 0].min())


def interval_with_wrong_references(
    nmse: np.ndarray, symbol_error_rates: np.ndarray, users: int, decision: ReferenceDecision
) -> Interval:
    """The mean NMSE in dB of a receiver that decides on the rotation, from its frames (F,).

    The upper end allows for one more wrong rotation than the run contains. If the run is expected
    to contain less than one, it allows for that fraction, so without symbol errors nothing changes.
    """
    value, low, high = intervals.mean_db(nmse)
    expected = users * float(decision.error_probability(symbol_error_rates).sum())
    unseen = min(expected, 1) * decision.cost / (users * len(nmse))
    if unseen > 0 and math.isfinite(high):
        high = 10 * math.log10(10 ** (high / 10) + unseen)
    return Interval(value, low, high)


def has_heavy_tail(nmse: np.ndarray, decision: ReferenceDecision | None = None) -> bool:
    """Whether rare frames dominate the mean of `nmse` (F,), so that its interval is too narrow."""
    values = np.sort(nmse[nmse > 0].astype(float))
    frames = len(values)
    # Student's interval of very few frames is wide in any case, and rounding errors do not matter.
    if frames < 8 or not _ROUNDING_ERROR <= values[-1] < math.inf:
        return False
    if values[-1] > max(values[:-1].sum(), 0 if decision is None else 2 * decision.cost):
        return True  # one frame outweighs all others, and a wrong rotation does not explain it
    logs = np.log(values)
    spread = min(float(logs.std(ddof=1)), 10)
    limit = _WIDE_SPREAD if decision is None else _WIDE_SPREAD_WITH_DECISIONS
    if spread < limit + 1.5 / frames:  # the spread of a few frames is itself uncertain
        return False
    # A short run lacks the tail, so take the skewness of a log-normal variable of this spread.
    growth = math.exp(spread**2)
    if frames < _FRAMES_PER_SQUARED_SKEWNESS * (growth + 2) ** 2 * (growth - 1):
        return True
    largest = int(min(frames / 5, 3 * math.sqrt(frames)))
    hill_estimate = float(logs[-largest:].mean() - logs[-largest - 1])
    return hill_estimate > _HEAVY_TAIL_INDEX
