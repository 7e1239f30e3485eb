"""Which frequency offsets a schedule can tell apart.

From one visit of a port to the next, user k's signal follows C[i,k] exp(2 pi j eps_k i / I). If
ports are revisited seldom, one user's code under one offset looks like its own, or another's,
under a different offset.
"""

import math

import numpy as np

from ntfas_torch.model.schedule import Schedule

_ALIKE = 0.985
"""Two codes whose coherence is above this are mistaken for each other at any SNR."""


def resolvable_offset(schedule: Schedule, max_cfo: float, alike: float = _ALIKE) -> float:
    """The largest limit, up to `max_cfo`, within which no two codes become `alike`."""
    codes, incidence = schedule.code_values, schedule.incidence
    power = np.maximum(incidence @ np.abs(codes) ** 2, 1e-30)  # (N, K)
    same, before = np.eye(schedule.users, dtype=bool), np.inf
    for apart in np.arange(0.01, 2 * max_cfo + 0.005, 0.01):
        rotated = codes * np.exp(2j * np.pi * apart * np.arange(len(codes)) / len(codes))[:, None]
        overlap = (incidence[:, None] * rotated.T) @ codes.conj()
        coherence = (np.abs(overlap) ** 2 / power[:, None]).sum(0) / power.sum(0)[:, None]
        # Near an offset of 0 every code is like itself, which does no harm.
        is_falling = same & (coherence < before - 1e-12)
        if ((coherence > alike) & ~is_falling).any():
            return math.floor(apart / 2 * 100) / 100
        before = coherence
    return max_cfo
