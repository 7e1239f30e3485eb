"""Running every method on one batch at one SNR, and scoring each frame."""

import math
import time
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.experiments.case import Case, ConfiguredMethod
from ntfas_torch.experiments.methods import FrameBatch, Outcome
from ntfas_torch.experiments.rate import rate
from ntfas_torch.metrics.attempt import Attempt
from ntfas_torch.metrics.builtin import METRICS
from ntfas_torch.metrics.metric import Metric
from ntfas_torch.model.protocol import Protocol


def score_batch(case: Case, batch: FrameBatch, snr_db: float) -> np.ndarray:
    """Records (F,), in which `scores[receiver][name]` exists for each score that applies."""
    metrics = [*METRICS.values(), *case.metrics.own]
    by_method: dict[str, dict[str, np.ndarray]] = {name: {} for name in case.methods}
    # Methods on one protocol run together, and so share one Y while it is in the cache.
    for name in sorted(case.methods, key=lambda name: _protocol_rank(case, name)):
        attempt = _run_method(case, case.methods[name], batch, snr_db)
        by_method[name] = {
            score: values.numpy(force=True).astype(metric.dtype)
            for metric, score, values in _measure(attempt, metrics, case.per_user)
        }

    layout = [
        (name, [(score, values.dtype, values.shape[1:]) for score, values in own.items()])
        for name, own in by_method.items()
    ]
    records = np.empty(batch.draws.count, layout)
    for name, own in by_method.items():
        for score, values in own.items():
            records[name][score] = values
    return records


def score_outcome(
    outcome: Outcome, batch: FrameBatch, protocol: Protocol | None = None
) -> dict[str, Tensor]:
    """The scores, each (F,) or a scalar, that need neither a link design nor a decoder.

    On a faulty surface, the NMSE needs the `protocol` under which the frames were sent.
    """
    attempt = Attempt(outcome, batch.truth, partial(_true_cascade, batch, protocol))
    return {score: values for _, score, values in _measure(attempt, METRICS.values())}


def _measure(
    attempt: Attempt, metrics: Iterable[Metric], per_user: bool = False
) -> Iterator[tuple[Metric, str, Tensor]]:
    """Each score that applies, with its metric and the name under which it is stored."""
    for metric in metrics:
        measures = {metric.score: metric.measure}
        measures |= {metric.score_of_users: metric.measure_users} if per_user else {}
        for score, measure in measures.items():
            if measure is not None and (values := measure(attempt)) is not None:
                yield metric, score, values


def _run_method(
    case: Case, configured: ConfiguredMethod, batch: FrameBatch, snr_db: float
) -> Attempt:
    batch, protocol = batch.carrying(configured.payload), configured.method.protocol
    outcome, seconds = _timed(configured, batch, snr_db)
    # Without noise, the rate is infinite.
    has_rate = case.design is not None and outcome.link is not None and snr_db < math.inf
    return Attempt(
        outcome,
        batch.truth,
        partial(_true_cascade, batch, protocol),
        snr_db=snr_db,
        protocol=protocol,
        received=None if protocol is None else partial(batch.received, protocol, snr_db),
        rate=partial(rate, case, configured, outcome, batch, snr_db) if has_rate else None,
        seconds=seconds,
        overhead=0 if case.metrics.targets.coherence is None else case.overhead(configured),
        targets=case.metrics.targets,
    )


def _true_cascade(batch: FrameBatch, protocol: Protocol | None = None) -> Tensor:
    return batch.once_for(protocol, "cascade", lambda: batch.truth.seen_cascade(protocol))


def _timed(configured: ConfiguredMethod, batch: FrameBatch, snr_db: float) -> tuple[Outcome, float]:
    """The outcome, and the seconds that the method alone took."""
    method, device = configured.method, batch.draws.device
    if method.protocol is not None:
        batch.received(method.protocol, snr_db)
    start = clock(device)
    outcome = method(batch, snr_db)
    return outcome, clock(device) - start


def clock(device: torch.device) -> float:
    """The time, once the device has done all that it was given."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def _protocol_rank(case: Case, name: str) -> int:
    protocols = [id(configured.method.protocol) for configured in case.methods.values()]
    return protocols.index(id(case.methods[name].method.protocol))
