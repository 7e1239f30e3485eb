"""The built-in metrics. Each is declared once here, and no other file has to name it.

To add one, write a function that measures an `Attempt`, and put a `Metric` into `METRICS`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ntfas_torch.metrics import intervals
from ntfas_torch.metrics.attempt import Attempt
from ntfas_torch.metrics.metric import Measure, Metric, Sample
from ntfas_torch.metrics.scores import nmse
from ntfas_torch.metrics.tails import has_heavy_tail, interval_with_wrong_references


def _total(counts: np.ndarray, _: Sample) -> int:
    return int(counts.sum(dtype=np.int64))


def _count_of_frames(title: str, name: str, measure: Measure, dtype: str = "?") -> Metric:
    return Metric(title, name, measure=measure, dtype=dtype, summary=_total)


def _error_rate(
    title: str,
    column: str,
    *,
    score: str,
    trials: str,
    burst: Callable[[Sample], int],
    interval: Callable[[np.ndarray, int, int], Sequence[float]] = intervals.error_rate,
    **others: Any,
) -> Metric:
    """The share of errors among `trials`, which is an attribute of `Sample` and also a column.

    `burst` is the number of errors that one wrong reference symbol causes. It rotates all symbols
    of one user, and the upper end of the interval allows for one more frame of that kind.
    """
    return Metric(
        title,
        column,
        is_rate=True,
        score=score,
        dtype="<i4",
        summary=lambda errors, sample: interval(
            errors, getattr(sample, trials), max(burst(sample), 1)
        ),
        extras={
            trials: lambda errors, sample: len(errors) * getattr(sample, trials),
            score: _total,
        },
        in_unit=lambda errors, sample: errors / getattr(sample, trials),
        number_format=".2e",
        trials=trials,
        **others,
    )


def _nmse(attempt: Attempt) -> Tensor | None:
    if attempt.outcome.bound is not None or attempt.cascade is None:
        return attempt.outcome.bound
    return nmse(attempt.cascade, attempt.true_cascade())


def _nmse_of_users(attempt: Attempt) -> Tensor | None:
    if attempt.cascade is None:
        return None
    by_user = attempt.truth.symbols.shape[1], -1
    return nmse(attempt.cascade.unflatten(1, by_user), attempt.true_cascade().unflatten(1, by_user))


def _nmse_interval(values: np.ndarray, sample: Sample) -> Sequence[float]:
    # Single users have only bit errors. Under Gray coding, a wrong symbol mostly has one of them.
    errors = sample.scores.get("symbol_errors", sample.scores.get("bit_errors"))
    if sample.decision is None or errors is None:
        return intervals.mean_db(values)
    error_rates = np.minimum(errors / sample.symbols, 1)
    return interval_with_wrong_references(values, error_rates, sample.users, sample.decision)


def _in_db(values: Any, _: Sample) -> Any:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(values, dtype=float)


NMSE = Metric(
    "NMSE of the cascade (dB)",
    "nmse_db",
    "nmse_low_db",
    "nmse_high_db",
    name="nmse",
    measure=_nmse,
    measure_users=_nmse_of_users,
    summary=_nmse_interval,
    is_unreliable=lambda values, sample: has_heavy_tail(values, sample.decision),
    extras={
        "nmse_median_db": lambda values, sample: float(
            _in_db(np.median(values.astype(float)), sample)
        )
    },
    in_unit=_in_db,
    heading="NMSE dB",
    number_format=".2f",
)

EXPECTED_NMSE = Metric(
    "NMSE that the receiver expects (dB)",
    "expected_nmse_db",
    name="expected_nmse",
    measure=lambda attempt: attempt.estimate and attempt.estimate.expected_nmse,
    summary=lambda values, sample: float(_in_db(values.mean(dtype=float), sample)),
    in_unit=_in_db,
    heading="expected NMSE dB",
    number_format=".2f",
)

BER = _error_rate(
    "Bit error rate",
    "ber",
    measure=lambda attempt: attempt.errors and attempt.errors.bits.sum(-1),
    measure_users=lambda attempt: attempt.errors and attempt.errors.bits,
    score="bit_errors",
    trials="bits",
    burst=lambda sample: sample.symbols // sample.users,  # one bit in each of a user's symbols
    heading="BER",
)

SER = Metric(
    "Symbol error rate",
    "ser",
    is_rate=True,
    measure=lambda attempt: attempt.errors and attempt.errors.symbols.sum(-1),
    score="symbol_errors",
    dtype="<i4",
    summary=lambda errors, sample: float(errors.mean() / sample.symbols),
    in_unit=lambda errors, sample: errors / sample.symbols,
)

BLER = _error_rate(
    "Block error rate",
    "bler",
    measure=lambda attempt: attempt.decoding_errors and attempt.decoding_errors.words,
    score="word_errors",
    trials="words",
    burst=lambda sample: sample.words // sample.users,  # all words of one user
    interval=intervals.word_error_rate,
    heading="BLER",
)

CODED_BER = _error_rate(
    "Bit error rate after decoding",
    "coded_ber",
    measure=lambda attempt: attempt.decoding_errors and attempt.decoding_errors.bits,
    score="information_bit_errors",
    trials="information_bits",
    burst=lambda sample: sample.information_bits // (2 * sample.users),  # half of a user's bits
    heading="coded BER",
)


def _goodput(bler: Any, sample: Sample) -> Any:
    return sample.information_bits / sample.channel_uses * (1 - bler)


def _goodput_interval(word_errors: np.ndarray, sample: Sample) -> list[float]:
    bler, low, high = BLER.summary(word_errors, sample)
    return [_goodput(each, sample) for each in (bler, high, low)]


GOODPUT = Metric(
    "Goodput (bit per channel use)",
    "goodput",
    score=BLER.score,
    summary=_goodput_interval,
    in_unit=lambda word_errors, sample: _goodput(word_errors / sample.words, sample),
    heading="goodput",
)

FALSE_WORDS = _count_of_frames(
    "Wrong words that passed their check",
    "false_words",
    lambda attempt: attempt.decoding_errors and attempt.decoding_errors.undetected_words,
    dtype="<i4",
)

SPECTRAL_EFFICIENCY = Metric(
    "Spectral efficiency (bit/s/Hz)",
    "spectral_efficiency",
    measure=lambda attempt: attempt.spectral_efficiency,
    heading="bit/s/Hz",
    number_format=".2f",
)


def _is_in_outage(attempt: Attempt) -> Tensor | None:
    if attempt.targets.outage_rate is None or attempt.spectral_efficiency is None:
        return None
    return attempt.spectral_efficiency < attempt.targets.outage_rate


OUTAGE = Metric(
    "Outage probability",
    "outage",
    is_rate=True,
    measure=_is_in_outage,
    dtype="?",
    summary=lambda in_outage, _: intervals.proportion(in_outage),
    heading="outage",
    number_format=".2e",
)


def _net_spectral_efficiency(attempt: Attempt) -> Tensor | None:
    targets = attempt.targets
    if targets.coherence is None or attempt.spectral_efficiency is None:
        return None
    if not attempt.overhead:
        return attempt.spectral_efficiency
    return targets.net_spectral_efficiency(
        attempt.spectral_efficiency, attempt.overhead, attempt.delivered_bits
    )


NET_SPECTRAL_EFFICIENCY = Metric(
    "Net spectral efficiency (bit/s/Hz)",
    "net_spectral_efficiency",
    measure=_net_spectral_efficiency,
    # If the frame fills the interval and no frame has had an error, the interval has no width.
    is_unreliable=lambda values, _: len(values) > 1 and values.min() == values.max() > 0,
    heading="net bit/s/Hz",
    number_format=".2f",
)

ITERATIONS = Metric(
    "Iterations",
    "iterations",
    measure=lambda attempt: attempt.outcome.iterations,
    dtype="<i4",
    summary=lambda iterations, _: float(iterations.mean()),
)

FAILED = _count_of_frames(
    "Failed frames",
    "failed",
    lambda attempt: torch.tensor(False) if attempt.outcome.ok is None else ~attempt.outcome.ok,
)

UNCONVERGED = _count_of_frames(
    "Frames that did not converge",
    "unconverged",
    lambda attempt: None if attempt.outcome.converged is None else ~attempt.outcome.converged,
)


def _seconds_per_frame(attempt: Attempt) -> Tensor | None:
    frames = len(attempt.truth.symbols)
    return None if attempt.seconds is None else torch.tensor(attempt.seconds / frames)


SECONDS = Metric(
    "Time (s)",
    "seconds",
    measure=_seconds_per_frame,
    summary=lambda seconds, _: float(seconds.sum(dtype=np.float64)),
)

METRICS = {
    metric.name: metric
    for metric in (
        NMSE,
        EXPECTED_NMSE,
        BER,
        SER,
        BLER,
        CODED_BER,
        GOODPUT,
        FALSE_WORDS,
        SPECTRAL_EFFICIENCY,
        OUTAGE,
        NET_SPECTRAL_EFFICIENCY,
        ITERATIONS,
        FAILED,
        UNCONVERGED,
        SECONDS,
    )
}
"""By name, in the order of the tables on the screen."""
