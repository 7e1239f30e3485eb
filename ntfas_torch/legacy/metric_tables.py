"""The tables of release 0.2 that listed the metrics, and a helper of its figures."""

import numpy as np

from ntfas_torch.metrics import builtin
from ntfas_torch.metrics.builtin import METRICS

FIELDS = {metric.score: metric.dtype for metric in METRICS.values() if metric.measure}
FIELDS |= {each.score_of_users: each.dtype for each in METRICS.values() if each.measure_users}
CODED_COLUMNS = [
    *(*builtin.BLER.columns, *builtin.CODED_BER.columns, *builtin.GOODPUT.columns),
    builtin.FALSE_WORDS.column,
]
DRAWN_METRICS = {name: metric for name, metric in METRICS.items() if metric.heading}


def marker_turns(lines: np.ndarray) -> np.ndarray:
    """Which of the points (C, X) get their marker. Today all of them do."""
    return np.ones(lines.shape, bool)
