"""The schedule that a module works with, wherever in it the receivers are."""

from typing import Any

import numpy as np
from torch import nn

from ntfas_torch.model.schedule import Schedule


def schedule_holders(module: nn.Module) -> list[Any]:
    """The parts of `module`, itself included, that keep a `Schedule` as `.schedule`."""
    return [
        part for part in module.modules() if isinstance(getattr(part, "schedule", None), Schedule)
    ]


def schedule_of(module: nn.Module) -> Schedule | None:
    """The schedule of the outermost part that has one."""
    return next((part.schedule for part in schedule_holders(module)), None)


def schedule_differences(one: Schedule, other: Schedule) -> list[str]:
    """What differs, by more than storing it in single precision would explain."""
    pairs = {
        "the selected ports": (one.selection_values, other.selection_values),
        "Theta": (one.phases.numpy(force=True), other.phases.numpy(force=True)),
        "C": (one.codes.numpy(force=True), other.codes.numpy(force=True)),
    }
    found = [
        name
        for name, (a, b) in pairs.items()
        if a.shape != b.shape or np.abs(a - b).max() > 1e-6 * np.abs(a).max()
    ]
    return found + ["direct_link"] * (one.direct_link != other.direct_link)
