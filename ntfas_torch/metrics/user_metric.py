"""A user's own metric: one function, `function(estimate, frames)`, with a number for each frame."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.errors import InputError
from ntfas_torch.metrics import intervals
from ntfas_torch.metrics.attempt import Attempt
from ntfas_torch.metrics.builtin import METRICS
from ntfas_torch.metrics.intervals import Interval
from ntfas_torch.metrics.metric import Metric, Sample
from ntfas_torch.metrics.tails import has_heavy_tail
from ntfas_torch.model.frames import Frames
from ntfas_torch.model.schedule import is_ntfas


@dataclass(eq=False, repr=False, kw_only=True)
class ScoredFrames(Frames):
    """The frames as `simulate` returns them, and the SNR at which they were received."""

    snr_db: float | None


def user_metric(name: str, function: Callable[[Any, Frames], Any] | None = None) -> Metric:
    """The metric of this name. Reporting and plotting stored scores need no `function`."""
    measure = None if function is None else partial(_measure, name, function)
    return Metric(
        name,
        name,
        measure=measure,
        dtype="<f8",
        summary=_mean,
        is_unreliable=_has_rare_large_values,
        heading=name,
    )


def stored_metrics(scores: Iterable[str]) -> list[Metric]:
    """The metrics behind the names of stored scores. A name that is not ours is a user's."""
    stored = list(scores)
    ours = {metric.score for metric in METRICS.values()}
    ours |= {metric.score_of_users for metric in METRICS.values() if metric.measure_users}
    return [
        *(metric for metric in METRICS.values() if metric.score in stored),
        *(user_metric(name) for name in stored if name not in ours),
    ]


def _mean(values: np.ndarray, _: Sample) -> Interval:
    # Student's interval would have no width for an event that has not occurred yet.
    is_event = np.isin(values, (0, 1)).all()
    return intervals.proportion(values) if is_event else intervals.mean(values)


def _has_rare_large_values(values: np.ndarray, _: Sample) -> bool:
    """The NMSE's test, for positive values that vary more than exponential ones do."""
    is_positive = np.isfinite(values).all() and values.min() > 0
    return is_positive and values.std() > 1.2 * values.mean() and has_heavy_tail(values)


def _measure(name: str, function: Callable[[Any, Frames], Any], attempt: Attempt) -> Tensor | None:
    if attempt.estimate is None or attempt.received is None:
        return None
    frames = ScoredFrames(
        **vars(attempt.truth),
        received=attempt.received(),
        schedule=attempt.protocol if is_ntfas(attempt.protocol) else None,
        protocol=None if is_ntfas(attempt.protocol) else attempt.protocol,
        snr_db=attempt.snr_db,
    )
    # The function gets copies, because other metrics and receivers go on to use these tensors.
    result = function(_with_copied_tensors(attempt.estimate), _with_copied_tensors(frames))
    return _one_number_for_each_frame(name, result, len(frames.symbols))


def _with_copied_tensors(record: Any) -> Any:
    copied = copy(record)
    tensors = {name: each for name, each in vars(record).items() if isinstance(each, Tensor)}
    vars(copied).update({name: each.detach().clone() for name, each in tensors.items()})
    return copied


def _one_number_for_each_frame(name: str, result: Any, frames: int) -> Tensor:
    try:
        values = result if isinstance(result, Tensor) else torch.from_numpy(np.array(result))
    except (TypeError, ValueError, RuntimeError):
        found = "None" if result is None else f"a {type(result).__name__} that holds no numbers"
    else:
        if values.shape == (frames,) and not values.is_complex():
            return values.double()
        found = f"an array of shape {tuple(values.shape)}"
        found = "complex numbers" if values.is_complex() else found
    raise InputError(
        f"The metric {name} must return one real number for each frame, which is shape "
        f"({frames},) for this batch, and it returned {found}. The first axis of every array is "
        "the frame. Reduce the other axes, as in errors.abs().mean((1, 2))."
    )
